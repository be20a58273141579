"""Plays every scenario of hil/scenarios/ on each driver, and judges it."""

from pathlib import Path

import pytest

from hil.runner import Target, hil_target, play, stand_in_target
from hil.scenario import scenarios
from hil.verdict import judge

SCENARIOS = scenarios()
DRIVERS = ("hil", "nidaq")


def scenarios_with_drivers():
    """Yields the tests' parameters. Those on the NI driver, and the whole chirp, are long."""
    for name, scenario in SCENARIOS.items():
        for driver in [scenario.only] if scenario.only else DRIVERS:
            marks = []
            if driver == "nidaq" or scenario.expect.rms_error:
                marks.append(pytest.mark.long)
            if scenario.system:
                marks.append(getattr(pytest.mark, scenario.system))
            yield pytest.param(name, driver, marks=marks)


@pytest.mark.parametrize(("name", "driver"), list(scenarios_with_drivers()))
def test_scenario(name, driver, request, tmp_path, shm):
    if request.config.getoption("--rig"):
        pytest.skip("a rig was named")
    virtual = not request.config.getoption("--wall-clock")
    if SCENARIOS[name].virtual_only and not virtual:
        pytest.skip("for the virtual clock")
    if driver == "hil":
        target = hil_target(virtual=virtual)
    else:
        target = stand_in_target(tmp_path, virtual=virtual, **SCENARIOS[name].stand_in)
    judge(play(SCENARIOS[name], target, tmp_path), SCENARIOS[name].expect, target)
    assert not list(shm.glob("rtctl-*"))


def pytest_generate_tests(metafunc):
    """A real rig moves only if this very command line names it."""
    if "hardware_scenario" in metafunc.fixturenames:
        names = []
        if metafunc.config.getoption("--rig"):
            names = [name for name, scenario in SCENARIOS.items() if scenario.on_hardware]
        metafunc.parametrize("hardware_scenario", names)


def test_on_the_named_rig(hardware_scenario, request, tmp_path):
    scenario = SCENARIOS[hardware_scenario]
    assert not scenario.faults
    target = Target(Path(request.config.getoption("--rig")).absolute(), plant=None, virtual=False)
    judge(play(scenario, target, tmp_path), scenario.expect, target)
