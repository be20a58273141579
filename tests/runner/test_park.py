"""A stop may come at any instant. The carriage must then be set down, not dropped."""

import numpy as np
import pytest

from rtctl.contract.sample import Request
from rtctl.jit.record import memory_of
from rtctl.runner.engine.unpaced import open_simulation
from tests.support import T, experiment, faults

STIFF = "controller={type: pid, kp: 5000, ki: 20000, kd: 30}"
FAST = [
    STIFF,
    "reference={type: sine, offset: 9 mm, amplitude: 7 mm, frequency: 30 rad/s, fade_in: 1 s}",
]
HEAVY = [STIFF, faults("{type: load_step, at: 0.5 s, size: -10 N}")]
PLANTS = [
    "{}",
    "{mass: 0.7, damping: 105, friction: 2, delay: 5 samples}",
    "{mass: 0.38, damping: 56}",
]


def parks(*overrides, first=2.0):
    """The rows that follow a stop, at each of 26 instants of one period of 30 rad/s."""
    chosen = experiment(
        "sine_pid",
        "disturbance=0",
        "rig.driver.noise=20 um",
        "rig.limits.coil_current=3",
        *overrides,
    )
    with (
        open_simulation(chosen, capacity=8192) as run,
        open_simulation(chosen, capacity=8192) as stopped,
    ):
        stopped.machine.exchange.request = Request.STOP
        for instant in 3 + first + np.arange(26) * 0.008:
            run.machine.run(round(instant / T))
            assert not run.machine.ended
            stopped.machine.restore(run.machine.state())
            memory_of(stopped.port.state)[:] = memory_of(run.port.state)
            yield np.concatenate([rows.copy() for rows in stopped.machine.batches()])


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize(
    "busy",
    [
        FAST,
        HEAVY,
        [STIFF, faults("{type: load_step, at: 0.5 s, size: 20 N}")],
        [*HEAVY, *FAST[1:], "reference.amplitude=4 mm"],
        ["controller.kp=1e5"],
    ],
    ids=["fast", "heavy", "lifted", "both", "unstable"],
)
def test_it_parks_from_any_speed_and_load(busy, plant):
    for rows in parks(*busy, f"rig.driver.true_plant={plant}"):
        assert rows[-1]["last"] and not rows[-1]["trip"]
        assert rows[-1]["true_position"] < 1e-4 and rows["true_position"].max() < 0.0175


def test_it_parks_under_a_load_that_has_only_just_come():
    assert not any(rows[-1]["trip"] for rows in parks(*HEAVY, first=0.51))


def test_the_path_begins_at_the_carriages_speed_and_the_carriage_keeps_to_it():
    for rows in parks(*FAST, "rig.driver.noise=1 um"):
        speed = (rows["true_position"][1] - rows["true_position"][0]) / T
        assert rows["reference_rate"][0] == pytest.approx(speed, abs=0.02)  # of up to 0.21 m/s
        assert np.diff(rows["reference"]) / T == pytest.approx(
            rows["reference_rate"][:-1], abs=0.005
        )
        assert np.abs(rows["error"]).max() < 0.6e-3


def test_a_carriage_with_hardly_any_damping_is_braked_by_the_coil():
    loose = [
        "rig.plant={damping: 0.5, gravity: 0}",
        "rig.driver.true_plant={friction: 0.5, delay: 3 samples}",
    ]
    for rows in parks(*FAST, *loose, "differentiator=lowpass"):
        assert not rows[-1]["trip"] and np.abs(rows["error"]).max() < 1.5e-3


def test_the_default_limit_makes_room_for_the_load_and_no_more():
    """The jam makes the hold PID ask for its limit: 4.2 V, and the 3.05 V of the load."""
    jam = faults("{type: load_step, at: 0.5 s, size: -10 N}", "{type: jammed, at: 2.5 s}")
    blind = [
        "rig.limits={following_error: none, response: none, output: [-10, 10]}",
        "rig.transfer.park=5 s",
    ]
    limit = experiment("sine_pid", *blind).rig.limits.transfer_output
    rows = next(parks(STIFF, jam, *blind))
    assert rows["output"].min() == pytest.approx(-limit - 10 * 5.23 / 17.16, abs=0.1)


def test_a_limit_that_the_rig_file_gives_still_binds():
    for rows in parks(*HEAVY, "rig.limits.transfer_output=4.2 V"):
        assert rows["output"].max() == 4.2 and rows[-1]["trip"]


def test_the_following_error_is_as_strict_as_ever_once_the_carriage_is_caught():
    rows = next(parks(*FAST, faults("{type: jammed, at: 2.8 s}"), "rig.limits.response=none"))
    assert rows[-1]["trip"] and rows[-1]["error"] == pytest.approx(0.002, abs=1e-4)
