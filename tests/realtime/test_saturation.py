import numpy as np
import pytest

import rtctl
from tests.support import BENCH, CONFIGS, FIVE_VOLTS, T, cause_of, faults, sets, simulated

ALONE = [FIVE_VOLTS, "rig.limits.response=none"]
# Held 0.3 mm from its reference, in either direction.
JAMMED = ["disturbance=0", faults("{type: jammed, at: 0.5 s}"), "duration=20 s"]
OFF = "reference={{type: step, offset: 9 mm, amplitude: {} mm, at: 1 s}}"


def at_limit(result, limit=5.0):
    return result.signals["time"][np.abs(result.signals["output"]) >= limit]


@pytest.mark.parametrize("allowed", [0.2, 0.75, 3])
@pytest.mark.parametrize("step", [0.3, -0.3])
def test_a_steady_output_at_either_limit_trips_after_the_time_given(step, allowed):
    result = simulated(
        "sine_pid", *ALONE, *JAMMED, OFF.format(step), f"rig.limits.saturation={allowed}"
    )
    assert cause_of(result) == "saturation" and "jammed" in result.stop_reason
    assert result.signals["time"][-1] - at_limit(result)[0] == pytest.approx(allowed, abs=2 * T)
    assert (result.signals["trip_value"][-1], result.signals["output"][-1]) == (
        5 * np.sign(step),
        0,
    )
    assert rtctl.replay(result).identical


@pytest.mark.parametrize("kp", [3.5e4, 1e5, 429064])
def test_an_oscillation_trips_however_briefly_it_touches_the_limit(kp):
    result = simulated("step", FIVE_VOLTS, f"controller.kp={kp}", "duration=10 s")
    assert cause_of(result) == "saturation" and "unstable" in result.stop_reason
    assert result.signals["time"][-1] - at_limit(result)[0] == pytest.approx(0.75, abs=0.05)


def test_a_slow_oscillation_that_is_mostly_at_the_limit_trips():
    """It leaves the limit for a quarter of a second at a time."""
    swinging = "disturbance={type: sine, amplitude: 9 V, frequency: 0.5 Hz}"
    slow = [
        "rig.plant.damping=2000",
        "rig.transfer={lift: 30 s, park: 30 s}",
        "rig.driver.noise=0.1 um",
    ]
    result = simulated(
        "sine_pid", *ALONE, *slow, swinging, "controller=open_loop", "rig.limits.saturation=1.2"
    )
    assert cause_of(result) == "saturation" and (np.diff(at_limit(result)) > 0.2).any()


def test_brief_spells_at_the_limit_do_not_add_up():
    kicks = faults("{type: load_step, at: 0.5 s, size: -13 N, duration: 50 ms, every: 0.5 s}")
    result = simulated(
        "sine_pid",
        FIVE_VOLTS,
        kicks,
        "disturbance=0",
        "controller.kp=5000",
        "controller.kd=20",
        "rig.limits.following_error=none",
    )
    assert result.status == "completed" and len(at_limit(result)) * T > 1.5


def test_a_spell_a_little_shorter_than_allowed_does_not_trip():
    long_step = ["rig.limits.output=[-1, 1.8]", "rig.transfer.lift=4", "reference.amplitude=6 mm"]
    spell = len(at_limit(simulated("step", *long_step), 1.8)) * T
    outcomes = [
        simulated("step", *long_step, f"rig.limits.saturation={spell * share}")
        for share in (1.1, 0.9)
    ]
    assert list(map(cause_of, outcomes)) == ["completed", "saturation"]


def test_the_tighter_limit_of_the_approach_counts():
    result = simulated(
        "step", *ALONE, faults("{type: jammed, at: -1.6 s}"), "rig.limits.following_error=none"
    )
    assert cause_of(result) == "saturation" and result.signals["output"].max() < 4.5


def test_resting_at_a_limit_that_is_the_safe_output_is_harmless():
    lifted = faults("{type: jammed, at: 0.5 s, duration: 4 s}")
    result = simulated(
        "sine_pid", *ALONE, "rig.limits.output=[0 V, 5 V]", "disturbance=0", lifted, OFF.format(-2)
    )
    assert result.status == "completed" and (result.signals["output"] == 0).sum() * T > 3


def test_a_simulation_only_warns_unless_the_key_is_given(cli):
    words = [
        "run",
        CONFIGS / "step.yaml",
        "--fast",
        "--json",
        "--set",
        "controller.kp=1e5",
        "--set",
        "expect=[]",
    ]
    words += ["--set", "rig.limits.output=[-5, 5]"]
    warned = cli(*words, "-o", "a.h5")
    assert warned.status == 0 and warned.err.count("limits.saturation") == 1
    assert cli("show", "a.h5", "--json").json["warnings"] == warned.json["warnings"] != []
    assert cli(*words, "--set", "rig.limits.saturation=0.75 s").status == 3
    assert cli(*words, "--set", "rig.limits.saturation=none").json["warnings"] == []


def test_on_a_hil_rig_it_is_on_by_default_and_none_turns_it_off(cli, shm):
    words = [
        "run",
        CONFIGS / "step.yaml",
        "--no-rehearsal",
        *sets([*BENCH, "controller.kp=1e5", "expect=[]"]),
    ]
    assert "saturation at tick" in cli(*words, "-o", "a.h5").err
    assert cli("replay", "a.h5").status == 0
    assert cli("replay", "a.h5", "--json", "--set", "rig.limits.jump=1 mm").json["identical"]
    assert cli(*words, "--set", "rig.limits.saturation=none").status == 0


@pytest.mark.parametrize(
    "unstable",
    [
        ["controller.kp=1e5", "rig.limits.slew=100"],
        ["controller.kp=2e4", "rig.limits.slew=50"],
        ["controller.kp=2e4", "controller.kd=0", "rig.limits.output=[0, 5]"],
    ],
)
def test_an_oscillation_against_the_slew_limit_or_a_one_sided_amplifier_trips(unstable):
    assert cause_of(simulated("step", *ALONE, *unstable, "duration=10 s")) == "saturation"


def test_noise_that_keeps_touching_a_slew_limit_or_a_low_limit_of_the_approach_does_not_trip():
    slewing = simulated("sine_chosm", FIVE_VOLTS, "rig.limits.slew=100")
    assert (
        slewing.status == "completed"
        and np.mean(np.abs(np.diff(slewing.signals["output"])) > 99.9 * T) > 0.1
    )
    loose = ["rig.plant={gravity: 0, damping: 5}", "rig.driver.noise=40 um", "controller.kd=8"]
    assert simulated("step", FIVE_VOLTS, *loose).status == "completed"
