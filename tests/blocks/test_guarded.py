"""A block's own limits must not hide a runaway or an unstable loop from the guards."""

import pytest

import rtctl
from rtctl.runner.engine.rehearsal import WouldTrip, rehearse
from tests.axes.rigs import MOTOR, loaded, open_loop, simulated
from tests.support import cause_of, faults

JOB = {
    "duration": 2,
    "differentiator": "lowpass",
    "blocks": {
        "wanted": {"type": "step", "amplitude": "300 deg", "at": 0.2},
        "miss": {"type": "sum", "inputs": ["wanted", "position"], "signs": "+-"},
        "drive": {"type": "pid", "input": "miss", "kp": 3, "ki": 10, "kd": 0.1, "limits": [-2, 2]},
        "same": {"type": "gain", "input": "drive", "gain": 1},
    },
    "controller": {"type": "signal", "from": "drive"},
}
WRONG = [
    "blocks.miss.signs=-+",
    faults("{type: sensor_reversed}"),
    "blocks.drive={type: pid, input: miss, kp: 300, limits: [-2, 2]}",
]


@pytest.mark.parametrize("source", ["drive", "same"])
@pytest.mark.parametrize("wrong", WRONG)
def test_time_at_the_driving_blocks_limit_is_saturation(tmp_path, source, wrong):
    sound = simulated(tmp_path, JOB, MOTOR, f"controller.from={source}")
    assert sound.status == "completed" and (sound.signals["drive"] == 2).any()
    result = simulated(
        tmp_path, JOB, MOTOR, f"controller.from={source}", wrong, "rig.limits.response=none"
    )
    assert cause_of(result) == "saturation" and result.signals["time"][-1] < 1.3
    assert rtctl.replay(result).identical


def test_the_rehearsal_refuses_a_wrong_sign(tmp_path):
    with pytest.raises(WouldTrip, match="saturation"):
        rehearse(loaded(tmp_path, JOB, MOTOR, WRONG[0]))


def test_a_cascade_may_cruise_at_its_speed_limit_and_a_block_may_rest_on_zero(tmp_path):
    cascade = {
        "wanted": {"type": "constant", "value": 200},
        "miss": JOB["blocks"]["miss"],
        "cruise": {"type": "clamp", "input": "miss", "limits": [-30, 30]},
        "drive": {"type": "gain", "inputs": ["cruise", "velocity"], "gain": [0.1, -0.05]},
    }
    result = simulated(tmp_path, JOB | {"blocks": cascade}, MOTOR)
    assert result.status == "completed" and result.signals["cruise"][-1] == 30
    assert (
        simulated(
            tmp_path, JOB, MOTOR, "blocks.drive.limits=[0, 2]", "blocks.wanted.amplitude=-1"
        ).status
        == "completed"
    )


@pytest.mark.parametrize("output", [8, -8])
@pytest.mark.parametrize("fault", ["sensor_reversed", "actuator_reversed"])
def test_a_motor_that_runs_against_its_output_trips_whatever_drives_it(tmp_path, output, fault):
    job = open_loop(output, duration=2, fade_in=0) | {
        "disturbance": {"type": "step", "amplitude": output, "at": 0.2}
    }
    assert simulated(tmp_path, job, MOTOR).status == "completed"
    result = simulated(tmp_path, job, MOTOR, faults(f"{{type: {fault}}}"))
    assert cause_of(result) == "no_response" and result.signals["time"][-1] < 0.7


def test_a_flywheel_far_heavier_than_its_model_does_not_as_it_is_reversed(tmp_path):
    job = open_loop(0, duration=55) | {
        "disturbance": {"type": "square", "amplitude": 9.9, "frequency": "0.01 Hz"}
    }
    keys = [
        "rig.plant.inertia=1e-3",
        "rig.driver.true_plant={inertia: 2.8e-3}",
        "rig.limits.coil_current=3",
    ]
    result = simulated(tmp_path, job, MOTOR, *keys, "rig.transfer=none")
    assert result.status == "completed" and (result.signals["guard_load"] < -12).sum() > 2000
