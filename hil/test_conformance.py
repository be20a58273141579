"""What every driver must do."""

from contextlib import closing

import numpy as np
import pytest

from hil import stand_in
from rtctl.config.drivers import installed_drivers
from rtctl.config.loading import load_rig
from rtctl.contract import Sample
from rtctl.realtime import pacing
from rtctl_sim.packing import record_in
from rtctl_sim.rig import SimulatedAxis
from tests.support import CONFIGS, T

RIGS = {
    "sim": (CONFIGS / "rigs/sim.yaml", {"driver.noise": 0}, {}),
    "hil": (CONFIGS / "rigs/hil.yaml", {}, {"amplifier_gain": 2}),
    "nidaq": (stand_in.RIG, {}, stand_in.PLANT),
    "nidaq on demand": (stand_in.RIG, {"driver.timing": "on_demand"}, {"amplifier_gain": 2}),
}
K, HOLD = 17.16 / (5.23 * 80.49), 0.538 * 9.81 * 5.23 / 17.16


@pytest.fixture(params=RIGS)
def make(request, bench):
    path, overrides, plant = RIGS[request.param]
    bench.start(plant | {"noise": 0})
    return lambda **more: load_rig(path, 1 / T, overrides | more).driver(1 / T)


def drive(driver, volts):
    port, signals, sample, rows = driver.open(), driver.signals_type(), Sample(period=T), []
    assert port.simulated
    driver.start(0.0)
    for sample.output in volts:
        for function in (port.wait or pacing.unpaced, port.read, port.write):
            assert function(port.state, signals, sample) == 0
        rows.append((sample.tick, sample.position))
    return np.array(rows).T


def test_the_suite_covers_every_shipped_driver():
    shipped = {name for name, entry in installed_drivers().items() if entry.dist.name == "rtctl"}
    assert shipped == {name.split()[0] for name in RIGS}


def test_opening_energises_nothing_and_closing_twice_is_harmless(make, bench):
    driver = make()
    driver.close()
    assert bench.calls == []
    port = driver.open()
    driver.close()
    driver.close()
    if driver.stepped:  # its pin is a field of its state
        assert record_in(port.state, "axes", 0, SimulatedAxis).command == 0
    assert not bench.finish()["volts"].any()


def test_kernels_see_metres_and_coil_volts_on_consecutive_ticks(make):
    with closing(make()) as driver:
        ticks, position = drive(driver, np.full(1000, HOLD + 1))
    np.testing.assert_array_equal(ticks, np.arange(1000))
    assert abs(position[0]) < 2e-5
    assert np.polyfit(ticks[400:] * T, position[400:], 1)[0] == pytest.approx(K, rel=0.002)


def test_the_delay_is_the_models_one_sample(make):
    with closing(make()) as driver:
        ticks, position = drive(driver, np.r_[np.full(500, HOLD + 1), np.full(500, HOLD + 2)])
    (slow, first), (fast, second) = (np.polyfit(ticks[part] * T, position[part], 1) for part in np.s_[300:500, 800:])
    # The asymptotes of a ramp cross later than its step by the sum of the lags.
    assert (first - second) / (fast - slow) - 500 * T - 0.538 / 80.49 - 1.2e-3 == pytest.approx(T, abs=0.2 * T)


@pytest.mark.parametrize("way", ["go_safe", "rescue"])
def test_the_safe_output_reaches_the_pin_and_stays(make, bench, way):
    if make().stepped:
        pytest.skip("no pin outlives a stepped simulation")
    safe = {"limits.safe_output": 0.5}
    with closing(make(**safe)) as driver:
        drive(driver, np.full(50, 3.0))
        if way == "go_safe":
            driver.go_safe()
    if way == "rescue":
        make(**safe).rescue()
    volts = bench.finish()["volts"]
    assert (volts.max(), volts[-1]) == (1.5, 0.25)


def test_a_prepared_hil_rescue_opens_nothing(bench, monkeypatch):
    bench.start({})
    first, second = (load_rig(CONFIGS / "rigs/hil.yaml", 1 / T).driver(1 / T) for _ in range(2))
    with second.prepared(), closing(first):
        drive(first, np.full(50, 3.0))
        monkeypatch.setattr(type(second), "open", None)
        second.rescue()
    volts = bench.finish()["volts"]
    assert (volts.max(), volts[-1]) == (3, 0)


def test_a_hil_rescue_reaches_a_plant_that_was_started_anew(bench):
    bench.start({})
    first, second = (load_rig(CONFIGS / "rigs/hil.yaml", 1 / T).driver(1 / T) for _ in range(2))
    with second.prepared(), closing(first):
        bench.finish()
        (bench.folder / "pins.h5").unlink()
        bench.start({})
        drive(first, np.full(50, 3.0))
        second.rescue()
    volts = bench.finish()["volts"]
    assert (volts.max(), volts[-1]) == (3, 0)


def test_a_device_can_be_opened_again(make):
    for _ in range(2):
        with closing(make()) as driver:
            assert len(drive(driver, np.zeros(5))[0]) == 5
            driver.go_safe()
