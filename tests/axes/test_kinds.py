"""Rotary, current-driven, endless and level axes: units, approach, park and guards."""

import re

import numpy as np
import pytest

import rtctl
from rtctl.model.mistakes import Mistake
from rtctl.runner.engine.rehearsal import rehearse
from rtctl.units.errors import QuantityFault
from tests.axes.rigs import (
    COUNT,
    FLYWHEEL,
    MOTOR,
    QUICK,
    STAGE,
    loaded,
    open_loop,
    simulated,
    speed,
)
from tests.refusals import at, mentions
from tests.support import cause_of, during_experiment, faults

SERVO = {"type": "pid", "kp": "8 V/rad", "ki": 20, "kd": 0.25}
TURN = {"duration": 1, "reference": "90 deg", "controller": SERVO, "differentiator": "lowpass"}
LEVEL = {
    "duration": 0.5,
    "reference": "4 mm",
    "controller": {"type": "pid", "kp": "0.4 A/mm", "ki": 4000, "kd": 6},
}


def test_a_motor_reaches_the_speed_of_its_steady_state_and_parks_by_slowing_down(tmp_path):
    result = simulated(tmp_path, open_loop("9 V", 1.5), MOTOR)
    assert (result.status, result.warnings) == ("completed", [])
    turning, parking = speed(result), result.signals["phase"] == 2
    assert turning[~parking][-2] == pytest.approx((9 * 0.042 / 8.4 - 0.002) / 2.5e-4, rel=1e-3)
    assert turning[parking].min() > -3 and abs(turning[-2]) < 0.1  # it does not turn back
    assert result.signals["true_position"][-1] > 200 and result.signals["output"][-1] == 0
    assert rtctl.replay(result).identical


def test_a_free_motor_stays_cool_at_a_voltage_that_overheats_a_stalled_one(tmp_path):
    hot = (
        "rig.limits={coil_current: 0.5 A, coil_thermal_time: 1 s, frozen: none}",
        "rig.transfer=none",
    )
    assert simulated(tmp_path, open_loop("9 V", 4), MOTOR, *hot).status == "completed"
    stalled = simulated(
        tmp_path, open_loop("9 V", 4, fade_in=0), MOTOR, *hot, faults("{type: jammed}")
    )
    assert cause_of(stalled) == "coil_heating"
    assert stalled.signals["time"][-1] == pytest.approx(-np.log(1 - (0.5 * 8.4 / 9) ** 2), abs=2e-3)


def test_a_current_amplifiers_output_is_the_coils_current(tmp_path):
    limits = (
        "rig.limits={output: [-2, 2], coil_current: 1 A, coil_thermal_time: 1 s}",
        "rig.transfer=none",
    )
    result = simulated(tmp_path, open_loop("1500 mA", 2, fade_in=0), FLYWHEEL, *limits)
    assert cause_of(result) == "coil_heating"
    assert result.signals["time"][-1] == pytest.approx(-np.log(1 - 1 / 1.5**2), abs=1e-3)
    assert loaded(tmp_path, LEVEL, STAGE).rig.limits.output == (-1, 1)


def test_a_flywheels_park_lasts_until_it_has_stopped(tmp_path):
    result = simulated(tmp_path, open_loop("1.2 A", 3), FLYWHEEL)
    turning = speed(result)
    assert (result.status, result.warnings) == ("completed", [])
    assert turning.max() > 240 and abs(turning[-2]) < 0.5 and result.signals["time"][-1] > 3 + 3
    brief = simulated(tmp_path, open_loop("0.2 A", 0.3), FLYWHEEL)
    assert brief.signals["time"][-1] == pytest.approx(0.3 + 1.5)


def test_a_flywheel_that_outlasts_the_longest_park_is_said_to_coast(tmp_path):
    heavy = ("rig.plant.inertia=5e-3", "rig.driver.true_plant.inertia=5.2e-3", "rate=1 kHz")
    result = simulated(tmp_path, open_loop("1.2 A", 25), FLYWHEEL, *heavy)
    assert result.status == "completed" and speed(result)[-2] > 10
    assert [mentions(warning, "shaft", "coast") for warning in result.warnings] == [True]
    assert rtctl.replay(result).identical


def test_an_axis_that_rests_anywhere_starts_where_it_is_and_stays_there_without_a_reference(
    tmp_path,
):
    hold = {key: value for key, value in TURN.items() if key != "reference"}
    result = simulated(tmp_path, hold, MOTOR, "rig.driver.start=1000 rad")
    assert (
        result.status == "completed"
        and np.abs(result.signals["true_position"] - 1000).max() < COUNT
    )


def test_an_encoder_at_rest_is_not_frozen_but_one_that_has_stopped_counting_is(tmp_path):
    result = simulated(tmp_path, TURN, MOTOR)
    assert result.status == "completed"
    assert np.ptp(result.signals["position"][-1000:]) == 0
    assert result.signals["position"][-1] == pytest.approx(np.pi / 2, abs=0.02)
    moving = "reference={type: sine, amplitude: 1 rad, frequency: 1 Hz}"
    frozen = simulated(tmp_path, TURN, MOTOR, moving, faults("{type: sensor_frozen, at: 0.4 s}"))
    assert cause_of(frozen) == "reading_frozen" and frozen.signals["time"][-1] < 0.6


@pytest.mark.parametrize(
    ("rest", "start", "end"), [("-2 mm", -2e-3, -2e-3), ("anywhere", 0, 4e-3), ("9 mm", 9e-3, 9e-3)]
)
def test_a_level_stage_starts_and_parks_at_its_rest(tmp_path, rest, start, end):
    result = simulated(tmp_path, LEVEL, STAGE, f"rig.plant.rest={rest}")
    position = result.signals["true_position"]
    assert (result.status, result.warnings) == ("completed", [])
    assert (position[0], position[-1]) == pytest.approx((start, end), abs=1e-4)
    assert during_experiment(result, "true_position")[-1] == pytest.approx(4e-3, abs=5e-5)


@pytest.mark.parametrize(
    ("start", "cause"), [("0.9 mm", "completed"), ("1.1 mm", "start_position")]
)
def test_an_axis_that_is_not_at_its_rest_is_never_energised(tmp_path, start, cause):
    result = simulated(tmp_path, LEVEL, STAGE, "rig.plant.rest=0", f"rig.driver.start={start}")
    assert cause_of(result) == cause and result.signals["output"].any() == (cause == "completed")


@pytest.mark.parametrize(
    "fault", ["actuator_reversed", "sensor_reversed", "actuator_dead", "jammed"]
)
def test_a_miswired_motor_trips_in_its_approach_and_the_message_is_in_its_units(tmp_path, fault):
    result = simulated(tmp_path, TURN, MOTOR, faults(f"{{type: {fault}}}"))
    assert result.status == "tripped" and result.signals["phase"][-1] == 0
    assert np.abs(result.signals["true_position"]).max() < 1.5
    assert not re.search(r"\bmm\b|carriage", result.stop_reason)


def test_units_follow_the_axis_in_files_logs_and_messages(tmp_path):
    step = {"type": "step", "offset": "0.25 rev", "amplitude": "30 deg", "at": 0.2}
    job = TURN | {"reference": step, "controller": {"type": "pid", "kp": "0.1 A/deg", "kd": 0.01}}
    experiment = loaded(tmp_path, job, FLYWHEEL, "rig.limits.position=[-10 deg, 125 deg]")
    assert experiment.resolved()["controller"]["kp"] == pytest.approx(18 / np.pi)
    result = rtctl.simulate(experiment)
    expected = {
        "position": "rad",
        "velocity": "rad/s",
        "differentiator_filtered": "rad/s",
        "true_position": "rad",
    }
    expected |= dict.fromkeys(("output", "control", "controller_integral", "guard_load"), "A")
    assert {name: result.units[name] for name in expected} == expected
    assert mentions(result.stop_reason, -0.174533, "2.18166 rad")
    for wrong, key, unit in (
        ("reference=9 mm", "reference", "rad"),
        ("disturbance=1 V", "disturbance", "A"),
        ("rig.driver.noise=4 um", "driver.noise", "rad"),
    ):
        with at(key, QuantityFault.WRONG_UNIT, unit).raised():
            loaded(tmp_path, job, FLYWHEEL, wrong)


def test_without_a_transfer_the_experiment_is_the_whole_run(tmp_path):
    job = {
        "duration": 1,
        "controller": {"type": "pid", "kp": 429, "ki": 4348},
        "reference": {"type": "constant", "value": "5 mm", "fade_in": 0.5},
    }
    rig = {"driver": {"type": "sim", "true_plant": {"mass": 0.6}}, "transfer": "none"}
    result = simulated(tmp_path, job, rig)
    assert (result.status, result.warnings) == ("completed", [])
    assert (
        np.bincount(result.signals["phase"]).tolist() == [0, 5000, 1]
        and result.signals["time"][0] == 0
    )
    assert result.signals["output"][-1] == 0 and result.signals["position"][-1] == pytest.approx(
        5e-3, abs=5e-5
    )
    assert rtctl.replay(result, simulate=True).rows == 5000


def test_a_sine_begins_at_its_phase_and_the_approach_goes_there(tmp_path):
    sine = "reference={type: sine, amplitude: 3 mm, frequency: 2 Hz, phase: 60 deg}"
    result = simulated(tmp_path, LEVEL, STAGE, "rig.plant.rest=0", sine)
    angle = 4 * np.pi * during_experiment(result, "time") + np.pi / 3
    np.testing.assert_allclose(
        during_experiment(result, "reference"), 3e-3 * np.sin(angle), atol=1e-15
    )
    np.testing.assert_allclose(
        during_experiment(result, "reference_rate"), 12e-3 * np.pi * np.cos(angle), atol=1e-14
    )
    assert abs(during_experiment(result, "error")[0]) < 1e-4


def test_the_rehearsal_stops_a_motor_at_speed_and_varies_its_inertia(tmp_path):
    assert rehearse(loaded(tmp_path, open_loop("8 V"), MOTOR | {"transfer": QUICK})) == []
    tight = loaded(
        tmp_path,
        open_loop("2 V"),
        MOTOR | {"transfer": QUICK},
        "rig.limits.position=[-1, 41]",
        "reference=0",
    )
    assert any(
        mentions(warning, "inertia", "-20 % damping", "position_window")
        for warning in rehearse(tight)
    )


@pytest.mark.parametrize(
    ("rig", "override", "expected"),
    [
        (MOTOR, "rig.plant.mass=1", at("plant.mass", "rotary")),
        (
            MOTOR,
            "rig.driver.true_plant.force_constant=1",
            at("driver.true_plant.force_constant", "torque_constant"),
        ),
        (MOTOR, "rig.plant.gravity=9.81", at("plant.gravity", "rotary")),
        (
            MOTOR,
            "rig.plant={inertia: 1e-5, damping: 1e-4}",
            at("plant.torque_constant", Mistake.MISSING_KEY),
        ),
        (MOTOR, "rig.plant.hold_voltage=1", at("plant.rest", Mistake.NEVER_AT_REST)),
        (STAGE, "rig.plant.torque_constant=1", at("plant.torque_constant", "force_constant")),
        (STAGE, "rig.plant.rest=10 mm", at("plant.rest", "stroke")),
        (STAGE, "rig.plant.rest=somewhere", at("plant.rest", '"anywhere"')),
        (
            STAGE,
            "rig.plant={preset: paper, rest: 9 mm, gravity: 9.81}",
            at("plant.rest", Mistake.NEVER_AT_REST),
        ),
        (STAGE, "rig.plant={unit: m, mass: 1}", at("plant.mass", "unit")),
        (
            STAGE,
            "rig.limits.output=[-5 V, 5 V]",
            at("limits.output.0", QuantityFault.WRONG_UNIT, "A"),
        ),
    ],
)
def test_a_plant_that_cannot_be_is_refused(tmp_path, rig, override, expected):
    with expected.raised():
        loaded(tmp_path, open_loop(0), rig, override)


def test_a_damping_that_leaves_out_the_back_emf_is_warned_of(tmp_path):
    assert loaded(tmp_path, TURN, MOTOR).rig.warnings == ()
    assert mentions(
        loaded(tmp_path, TURN, MOTOR, "rig.plant.damping=1e-5").rig.warnings[0],
        "plant.damping",
        "0.00021 N m s/rad",
    )
