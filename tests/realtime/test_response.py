import re

import numpy as np
import pytest

import rtctl
from tests.support import BENCH, CONFIGS, FIVE_VOLTS, ROUGH, cause_of, faults, sets, simulated

ALONE = [FIVE_VOLTS, "rig.limits.saturation=none"]
STIFF = "controller={type: pid, kp: 9210, ki: 1316000, kd: 35.19}"
SILENT = ["jammed", "sensor_stuck", "sensor_stuck, size: 1 mm", "sensor_stuck, size: -0.2 mm"]


@pytest.mark.parametrize("plant", [[], *ROUGH])
@pytest.mark.parametrize("name", ["sine_pid", "sine_chosm"])
@pytest.mark.parametrize("fault", SILENT)
def test_a_reading_that_ignores_the_output_trips(fault, name, plant):
    result = simulated(name, *ALONE, *plant, faults(f"{{type: {fault}, at: 5 s}}"))
    assert cause_of(result) == "no_response" and 5.25 <= result.signals["time"][-1] < 6.5
    assert "jammed" in result.stop_reason and "stuck" in result.stop_reason
    assert rtctl.replay(result).identical


@pytest.mark.parametrize("fault", ["jammed", "sensor_stuck"])
def test_it_trips_under_a_soft_controller_that_never_saturates(fault):
    result = simulated("identify", *ALONE, faults(f"{{type: {fault}, at: 400 s}}"))
    assert cause_of(result) == "no_response" and result.signals["time"][-1] < 402
    assert np.abs(result.signals["output"]).max() < 3.5


@pytest.mark.parametrize("allowed", [0.1, 0.5, 2])
@pytest.mark.parametrize("volts", [2.5, -2.5])
def test_it_waits_for_the_time_given(allowed, volts):
    push = ["controller=open_loop", f"disturbance={{type: step, amplitude: {volts} V, at: 1 s}}"]
    result = simulated(
        "sine_pid",
        *ALONE,
        *push,
        faults("{type: jammed, at: 0 s}"),
        f"rig.limits.response={allowed}",
    )
    assert cause_of(result) == "no_response"
    assert result.signals["time"][-1] == pytest.approx(1 + allowed + 0.03, abs=0.03)


@pytest.mark.parametrize(
    ("friction", "declared", "cause"),
    [(2, 0, "completed"), (5, 0, "no_response"), (5, 5, "completed")],
)
def test_friction_may_hold_the_carriage_up_to_what_the_model_allows(friction, declared, cause):
    """The disturbance stays just short of breaking the carriage loose."""
    volts = 0.95 * friction * 5.23 / 17.16
    held = [
        f"rig.driver.true_plant.friction={friction}",
        f"rig.plant.friction={declared}",
        "controller=open_loop",
    ]
    wave = f"disturbance={{type: sine, offset: {-volts}, amplitude: {volts}, frequency: 1 rad/s}}"
    assert (
        cause_of(simulated("sine_pid", *ALONE, *held, wave, "rig.limits.transfer_output=5"))
        == cause
    )


@pytest.mark.parametrize("fault", ["sensor_reversed", "actuator_reversed"])
def test_a_reading_that_moves_the_wrong_way_trips_though_it_stays_in_the_window(fault):
    level = ["rig.plant.gravity=0", "controller=open_loop", "disturbance.fade_in=1"]
    result = simulated("sine_pid", *ALONE, *level, faults(f"{{type: {fault}, at: 2.05 s}}"))
    assert (
        cause_of(result) == "no_response"
        and "polarity" in result.stop_reason
        and result.signals["time"][-1] < 4
    )


def test_a_reading_that_answers_far_too_little_trips():
    """It does move the right way throughout the ramp."""
    ramp = [
        "controller=open_loop",
        "disturbance={type: step, amplitude: 11.5 V, at: 1 s, fade_in: 1.2 s}",
    ]
    sluggish = ["rig.driver.true_plant.damping=6000", "rig.transfer.lift=60 s"]
    result = simulated(
        "sine_pid",
        *ALONE,
        *ramp,
        *sluggish,
        "rig.limits={output: [-13.5, 13.5], coil_current: none, response: 0.25 s}",
    )
    assert cause_of(result) == "no_response" and 1.25 < result.signals["time"][-1] < 2.5


@pytest.mark.parametrize("noise", ["0", "4 um", "40 um"])
@pytest.mark.parametrize("controller", ["controller.kp=1000", STIFF])
@pytest.mark.parametrize(
    "load", ["size: -9 N", "size: 12 N", "size: -6 N, duration: 0.3 s, every: 0.6 s"]
)
def test_a_load_that_comes_and_is_carried_does_not_trip(load, controller, noise):
    loaded = [
        faults(f"{{type: load_step, at: 1 s, {load}}}"),
        "disturbance=0",
        f"rig.driver.noise={noise}",
    ]
    loaded.append("rig.limits.output=[-10, 10]")  # the noisiest of these loops needs the room
    steady = [
        "differentiator=lowpass",
        "rig.limits.coil_current=2",
        "duration=10 s",
        "rig.limits.following_error=4 mm",
    ]
    result = simulated(
        "sine_pid",
        *ALONE,
        controller,
        *loaded,
        *steady,
        "rig.driver.true_plant={damping: 65, mass: 0.6}",
    )
    assert result.status == "completed", result.stop_reason


@pytest.mark.parametrize("plant", ROUGH)
@pytest.mark.parametrize("name", ["sine_pid", "step", "red", "chirp_pid"])
def test_a_rough_but_sound_rig_stays_far_from_a_trip(name, plant):
    result = simulated(name, FIVE_VOLTS, *plant)
    assert result.status == "completed" and result.signals["guard_response"].max() < 0.1


@pytest.mark.parametrize(
    "rig",
    [
        [
            "rig.plant.damping=5",
            "rig.driver.true_plant={damping: 6.5, mass: 0.7 kg}",
            "controller.kd=20",
        ],
        [
            "rig.plant.coil_time_constant=20 ms",
            "rig.driver.true_plant.coil_time_constant=25 ms",
            "controller.ki=500",
        ],
        ["rate=200 Hz", "differentiator=lowpass", "rig.limits.jump=none"],
        [
            "rig.driver={type: sim, noise: 0, sensor_resolution: 0.1 mm, "
            "true_plant: {friction: 1 N}}",
            "rig.limits.frozen=1 s",
        ],
        [faults("{type: loop_stall, at: 0 s, duration: 8 ms, every: 0.2 s}")],
    ],
)
def test_other_plants_rates_and_sensors_do_not_trip(rig):
    assert cause_of(simulated("sine_pid", *ALONE, *rig)) == "completed"


def test_the_logged_load_is_the_weight_and_what_is_added_to_it():
    result = simulated(
        "sine_pid", faults("{type: load_step, at: 5 s, size: -3 N}"), "rig.driver.noise=0"
    )
    time = result.signals["time"]
    load = result.signals["guard_load"]
    for span, newtons in (((1, 5), 0), ((5.2, 20), 3)):
        during = load[(span[0] < time) & (time < span[1])]
        assert during == pytest.approx((0.538 * 9.81 + newtons) * 5.23 / 17.16, abs=0.01)


def test_a_simulation_only_warns_and_a_hil_rig_trips(cli, shm, caplog):
    jam = [
        faults("{type: jammed, at: 1 s, duration: 2 s}"),
        "duration=5 s",
        "disturbance.fade_in=0.1",
        "controller.ki=0",
    ]
    result = simulated("sine_pid", *jam)
    assert (
        result.status == "completed"
        and "limits.response" in result.warnings[0]
        and "limits.response" in caplog.text
    )
    assert "no_response at tick" in cli("run", CONFIGS / "sine_pid.yaml", *sets([*BENCH, *jam])).err


@pytest.mark.parametrize("settle", ["1 s", "0 s"])
@pytest.mark.parametrize(("gain", "warned"), [(3, True), (0.6, True), (1.25, False), (0.8, False)])
def test_a_wrong_actuator_gain_is_warned_of_before_the_experiment(gain, warned, settle):
    wrong = [
        f"rig.driver.true_plant.force_constant={17.16 * gain}",
        f"rig.transfer.settle={settle}",
    ]
    events = [event for event in simulated("step", *wrong).events if event.kind == "warning"]
    assert len(events) == warned
    for event in events:
        assert event.time == -float(settle[0])
        voltages = [float(number) for number in re.findall(r"([\d.]+) V\b", event.detail)]
        assert 1.61 in voltages  # the model's
        assert pytest.approx(1.609 / gain, abs=0.03) in voltages  # the measured one


@pytest.mark.parametrize("newtons", [3, -3, 4, -2.5])
@pytest.mark.parametrize("amplitude", [0.2, 0.4, 0.7])
def test_a_modest_load_at_any_instant_of_a_gentle_motion_does_not_trip(amplitude, newtons):
    for instant in 4 + np.arange(20) * 0.0314:
        load = faults(f"{{type: load_step, at: {instant}, size: {newtons} N}}")
        result = simulated(
            "sine_pid", FIVE_VOLTS, load, f"disturbance.amplitude={amplitude}", "duration=6 s"
        )
        assert result.status == "completed", instant


@pytest.mark.parametrize("seed", range(4))
def test_a_jam_on_the_reference_shows_once_the_integrator_has_wound_past_the_friction(seed):
    jam = [
        faults("{type: jammed, at: 12 s}"),
        "disturbance=0",
        "duration=200 s",
        f"rig.driver.seed={seed}",
    ]
    result = simulated("sine_chosm", *ALONE, *jam)
    # The integrator wanders for as long as the noise has it, and meanwhile the load may drift.
    allowed = 1.6 + 0.68 / 60 * (result.signals["time"][-1] - 12)
    assert (
        cause_of(result) == "no_response" and abs(result.signals["guard_load"][-1] - 1.61) < allowed
    )


def test_a_light_carriage_is_warned_of_a_wrong_gain_too():
    light = ["rig.plant.mass=30 g", "controller={type: pid, kp: 40, ki: 400}"]
    assert simulated("step", *light).warnings == []
    assert (
        "the model says 0.09 V"
        in simulated("step", *light, "rig.driver.true_plant.force_constant=51").warnings[0]
    )
