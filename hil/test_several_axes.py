"""The real `rtctl run` on a bench of several axes and channels, judged by what the pins saw."""

import numpy as np
import pytest
import yaml

import rtctl
from hil.runner import Target, play
from hil.scenario import Scenario
from hil.several import GAINS, MOTOR, SECTIONS

PINS = ("axes/lift/volts", "axes/turn/volts", "outputs/valve", "outputs/power")
SAFE = [0.25, 0, 1.5, 0]
EXPERIMENT = {
    "axes": {
        "lift": {
            "reference": "9 mm",
            "controller": {"type": "pid", "kp": 429, "ki": 4348, "kd": 2.7},
        },
        "turn": {
            "reference": {"type": "sine", "amplitude": "1 rad", "frequency": "1 Hz"},
            "controller": {"type": "pid", "kp": 2, "ki": 10, "kd": 0.01},
        },
    },
    "outputs": {"valve": "lift.output"},
}


@pytest.fixture
def run(tmp_path, shm):
    def play_on_bench(duration="0.5 s", turn_faults=(), **scenario):
        sections = SECTIONS | {"transfer": {"lift": "0.5 s", "settle": "0.1 s", "park": "0.5 s"}}
        rig = tmp_path / "rig.yaml"
        experiment = tmp_path / "both.yaml"
        rig.write_text(yaml.safe_dump(sections | {"driver": {"type": "hil"}}, sort_keys=False))
        experiment.write_text(yaml.safe_dump(EXPERIMENT | {"duration": duration}))
        turn = {"true_plant": {"inertia": 1.3 * MOTOR["inertia"]}, "faults": list(turn_faults)}
        plant = {"axes": GAINS["axes"] | {"turn": GAINS["axes"]["turn"] | turn}}
        keys = {
            "experiment": str(experiment.with_suffix("")),
            "set": (),
            "flags": ["--no-rehearsal"],
        } | scenario
        outcome = play(
            Scenario(**keys, expect={"exit": 0, "pins": "cut"}),
            Target(rig, plant, sections=sections),
            tmp_path,
        )
        assert "Traceback" not in outcome.output
        assert not list(shm.glob("rtctl-*"))
        return outcome

    return play_on_bench


def writes(outcome):
    """Returns the time of each write, and a row of the values on PINS for each."""
    pins = outcome.pins
    written = outcome.pins["written"] == 1
    assert [pins[name][-1] for name in PINS] == SAFE
    assert not pins["enabled"][-1]
    return pins["run_time"][written], np.transpose([pins[name][written] for name in PINS])


def cut_at(outcome):
    """Returns when every pin went from driven to safe, in one write and for good."""
    times, rows = writes(outcome)
    last = np.flatnonzero((rows != SAFE).any(axis=1))[-1]
    assert (rows[last] != SAFE).all()
    assert rows[: last + 1, 3].all()
    return times[last + 1]


def test_a_sound_run_is_enabled_until_its_last_tick_and_its_log_agrees_with_the_pins(run):
    outcome = run(flags=())
    assert outcome.exit == 0, outcome.output
    (_, rows) = writes(outcome)
    signals = rtctl.open_log(outcome.log).signals
    ticks = len(signals["tick"])
    logged = [
        signals["lift.output"][:] / 2,
        signals["turn.output"][:] / 0.5,
        signals["valve"][:],
        signals["power"][:],
    ]
    np.testing.assert_array_equal(rows[:ticks], np.transpose(logged))
    assert rows[: ticks - 1, 3].all()
    assert (rows[ticks - 1 :] == SAFE).all()
    assert outcome.pins["axes/turn/position"].max() == pytest.approx(1, abs=0.1)
    assert outcome.pins["axes/lift/position"].max() == pytest.approx(0.009, abs=5e-4)
    assert rtctl.replay(outcome.log).identical


@pytest.mark.parametrize(
    ("fault", "says"),
    [
        ("sensor_nan", ("reading_not_finite", "turn")),
        ("emergency_stop", ("emergency_stop", "button")),
    ],
)
def test_a_trip_anywhere_makes_every_pin_safe_in_that_tick(run, fault, says):
    outcome = run(turn_faults=[{"type": fault, "at": "0.3 s", "duration": "1 ms"}])
    assert outcome.exit == 3, outcome.output
    assert all(word in outcome.output for word in says), outcome.output
    assert cut_at(outcome) == pytest.approx(0.3, abs=1e-9)
    assert rtctl.replay(outcome.log).identical


def test_nothing_is_energised_while_the_emergency_stop_is_open(run):
    outcome = run(turn_faults=[{"type": "emergency_stop"}])
    assert outcome.exit == 3
    assert (writes(outcome)[1] == SAFE).all()
    assert not outcome.pins["enabled"].any()


def test_every_pin_is_made_safe_after_the_loop_is_killed(run):
    outcome = run("600 s", actions=[{"at": "0.2 s", "do": "kill_loop"}])
    assert outcome.exit == 3, outcome.output
    assert "supervisor wrote" in outcome.output, outcome.output
    assert cut_at(outcome) >= 0.2
