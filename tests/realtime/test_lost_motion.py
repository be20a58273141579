"""A dead amplifier under a small or a fast wave, and a quiet sensor at a low rate."""

import pytest

from tests.axes.rigs import QUICK, TRIPPING, simulated
from tests.support import cause_of, faults
from tests.support import simulated as shipped

MODEL = {"mass": 0.2, "damping": 2, "stiffness": 2200, "force_constant": 5, "resistance": 5}
MODEL |= {"stroke": [-1e-3, 1e-3], "rest": 0}
TRUE = {
    "mass": 0.23,
    "stiffness": 2000,
    "coil_time_constant": "0.3 ms",
    "delay": "2 samples",
    "friction": "2 mN",
}
FLEXURE = {"driver": {"type": "sim", "noise": "50 nm", "true_plant": TRUE}, "plant": MODEL}
FLEXURE |= {"limits": TRIPPING, "transfer": QUICK}
SLIDE = FLEXURE | {"plant": MODEL | {"stiffness": 0, "rest": "anywhere"}}
SLIDE["driver"] = FLEXURE["driver"] | {"true_plant": TRUE | {"stiffness": 0, "damping": 4}}
JOB = {"duration": 5, "differentiator": {"type": "lowpass", "cutoff": "300 Hz"}}
JOB["controller"] = {"type": "pid", "kp": 1500, "ki": 1e5, "kd": 20}
SOFT = {"controller": {"type": "pid", "kp": 10, "ki": 50, "kd": 0.5}}
SLOW_WAVE = {"type": "sine", "amplitude": "0.05 mm", "frequency": "2.5 Hz", "fade_in": 0.5}
WAVES = [
    (FLEXURE, {"reference": SLOW_WAVE}),
    (
        FLEXURE,
        {
            "reference": {
                "type": "chirp",
                "amplitude": "0.05 mm",
                "start": "2 Hz",
                "end": "3 Hz",
                "fade_in": 0.5,
            }
        },
    ),
    (
        FLEXURE,
        SOFT
        | {"disturbance": {"type": "sine", "amplitude": 3, "frequency": "70 Hz", "fade_in": 0.5}},
    ),
    (SLIDE, {"reference": SLOW_WAVE | {"amplitude": "0.08 mm", "frequency": "8 Hz"}}),
]


@pytest.mark.parametrize(("rig", "wave"), WAVES)
def test_a_dead_amplifier_trips_and_a_sound_one_does_not(tmp_path, rig, wave):
    assert simulated(tmp_path, JOB | wave, rig).status == "completed"
    dead = simulated(tmp_path, JOB | wave, rig, faults("{type: actuator_dead, at: 2 s}"))
    assert cause_of(dead) == "no_response" and 2 < dead.signals["time"][-1] < 4.5


@pytest.mark.parametrize(
    "load",
    [
        "{type: load_step, at: 2 s, size: 0.5 N}",
        "{type: load_step, at: 2 s, size: 0.3 N, duration: 0.15 s, every: 0.35 s}",
    ],
)
def test_a_load_on_a_flexure_that_has_shown_no_friction_does_not(tmp_path, load):
    assert (
        simulated(tmp_path, JOB | {"reference": SLOW_WAVE}, FLEXURE, faults(load)).status
        == "completed"
    )


@pytest.mark.parametrize(
    "wave",
    [
        {"type": "sine", "amplitude": 3, "frequency": "100 Hz"},
        {"type": "chirp", "amplitude": 3, "start": "50 Hz", "end": "150 Hz"},
        {
            "type": "multisine",
            "amplitude": 5,
            "start": "50 Hz",
            "end": "200 Hz",
            "period": 0.5,
            "lines": 10,
        },
    ],
)
def test_an_amplifier_that_was_never_switched_on_trips_under_a_fast_wave(tmp_path, wave):
    job = JOB | SOFT | {"disturbance": wave | {"fade_in": 0.3}, "duration": 2}
    assert simulated(tmp_path, job, FLEXURE).status == "completed"
    assert (
        cause_of(simulated(tmp_path, job, FLEXURE, faults("{type: actuator_dead}")))
        == "no_response"
    )


def test_a_sweep_through_an_antiresonance_does_not_trip(tmp_path):
    # The zero is at 51 Hz.
    mode = "rig.driver.true_plant.modes=[{frequency: 70.71 Hz, damping_ratio: 0.3 %, gain: 1}]"
    sweep = {"type": "chirp", "amplitude": 2, "start": "40 Hz", "end": "60 Hz", "fade_in": 0.5}
    job = JOB | {"controller": "open_loop", "disturbance": sweep, "duration": 20}
    assert simulated(tmp_path, job, FLEXURE, mode).status == "completed"


@pytest.mark.parametrize(("angle", "resolution"), [(0.3, "0.35 deg"), (1.5, "0.72 deg")])
def test_a_motor_that_hunts_over_one_count_is_parked(tmp_path, angle, resolution):
    plant = {
        "inertia": 0.002,
        "damping": 0.065,
        "torque_constant": 0.5,
        "resistance": 4,
        "coil_time_constant": 5e-4,
    }
    rig = {"driver": {"type": "sim", "noise": 0, "sensor_resolution": resolution}, "plant": plant}
    rig["limits"] = TRIPPING | {"output": [-12, 12], "coil_current": 1.5}
    job = {
        "rate": 1000,
        "duration": 5,
        "reference": {"type": "step", "amplitude": angle, "at": 0.3},
    }
    job["controller"] = {"type": "pid", "kp": 20, "ki": 60, "kd": 0.4}
    assert simulated(tmp_path, job, rig).status == "completed"


def quiet(rate, seed, *more):
    driver = f"rig.driver={{type: sim, noise: 0.5 um, sensor_resolution: 0.76 um, seed: {seed}}}"
    gentle = [
        "controller={type: pid, kp: 300, ki: 2000, kd: 1}",
        "differentiator={type: lowpass, cutoff: 40 Hz}",
    ]
    return shipped(
        "step",
        driver,
        "rig.driver.true_plant.friction=0.5 N",
        f"rate={rate}",
        "duration=10",
        *gentle,
        *more,
    )


@pytest.mark.parametrize("rate", [200, 500, 1000])
def test_a_quiet_sensor_at_a_low_rate_runs_and_still_trips_when_it_freezes(rate):
    assert {quiet(rate, seed).status for seed in range(8)} == {"completed"}
    assert cause_of(quiet(rate, 0, faults("{type: sensor_frozen, at: 0.45 s}"))) == "reading_frozen"
