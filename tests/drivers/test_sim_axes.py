"""The simulated rig with several axes, other kinds of axis, and channels."""

import re

import numpy as np
import pytest

from rtctl.errors import InputError
from rtctl.jit.record import memory_of
from tests.drivers.driving import driver_of, respond
from tests.support import T

STAGE = {"preset": "paper", "mass": "1.2 kg", "damping": 30, "friction": "0.2 N"}
MOTOR = {
    "preset": "paper",
    "inertia": 2e-5,
    "torque_constant": 0.05,
    "resistance": 5,
    "damping": 6e-4,
    "coil_time_constant": "0.5 ms",
}
ONES = np.ones(1500)


def rig(driver=None, **more):
    axes = {"x": {"plant": STAGE}, "turn": {"plant": MOTOR}}
    return {"driver": {"type": "sim"} | (driver or {}), "axes": axes} | more


def at(time):
    """A fault's `at`, from the first tick: the approach takes 3 s."""
    return f"{time - 3:.4f} s"


def test_two_uncoupled_axes_give_to_the_bit_what_each_gives_alone(tmp_path):
    axis_options = {
        "x": {"noise": "2 um", "true_plant": {"mass": 1.5, "delay": "2.5 samples"}},
        "turn": {
            "seed": 9,
            "noise": "1 mrad",
            "sensor_resolution": "0.1 deg",
            "output_resolution": "0.1 V",
        },
    }
    axis_options["turn"]["faults"] = [{"type": "load_step", "size": "-5 mN m", "at": at(0.05)}]
    commands = dict(
        zip(axis_options, np.random.default_rng(0).uniform(2, 8, (2, 600)), strict=True)
    )
    both = respond(driver_of(tmp_path, rig({"seed": 4, "axes": axis_options})), commands)
    for name, plant in (("x", STAGE), ("turn", MOTOR)):
        alone = driver_of(
            tmp_path, {"driver": {"type": "sim", "seed": 4} | axis_options[name], "plant": plant}
        )
        np.testing.assert_array_equal(both[name], respond(alone, {"": commands[name]})[""])
        assert np.ptp(both[f"true {name}"]) > 1e-3


def test_sensors_that_share_a_seed_have_independent_noise(tmp_path):
    noisy = {"noise": 1e-3, "inputs": {"a": {"noise": "1 mV"}, "b": {"noise": "1 mV"}}}
    seen = respond(
        driver_of(tmp_path, rig(noisy, inputs={"a": {"unit": "V"}, "b": {"unit": "V"}})),
        {"x": 0 * ONES},
    )
    noises = [seen[name] for name in ("x", "turn", "a", "b")]
    assert np.std(noises, axis=1) == pytest.approx([1e-3] * 4, rel=0.1)
    assert np.abs(np.corrcoef(noises) - np.eye(4)).max() < 0.1


@pytest.mark.parametrize(
    ("plant", "driver", "expected"),
    [
        ({"rest": "18 mm"}, {}, 0.018),
        ({"rest": "4 mm"}, {}, 0.004),
        ({"rest": "anywhere"}, {}, 0.009),
        ({"rest": "anywhere"}, {"start": "2 mm"}, 0.002),
        (MOTOR, {}, 0.0),
        (MOTOR, {"start": "2 rev"}, 4 * np.pi),
    ],
)
def test_an_axis_starts_at_its_rest_and_stays_there(tmp_path, plant, driver, expected):
    made = driver_of(
        tmp_path,
        {"driver": {"type": "sim", "noise": 0} | driver, "plant": {"preset": "paper"} | plant},
    )
    assert respond(made, {"": np.zeros(20)})[""] == pytest.approx([expected] * 20)


@pytest.mark.parametrize(
    ("amplifier", "speed", "current"), [("voltage", 100 / 3, 1 / 15), ("current", 500 / 3, 2)]
)
def test_a_motors_speed_and_current_settle_where_its_torques_balance(
    tmp_path, amplifier, speed, current
):
    """On 2 V: i = (2 V - k w)/R, and k i = (damping - k²/R) w. On 2 A: k i = damping w."""
    inputs = {
        "i": {"unit": "A", "simulated_as": "turn.current"},
        "w": {"simulated_as": "turn.speed"},
    }
    driver = driver_of(tmp_path, rig(inputs=inputs), f"axes.turn.plant.amplifier={amplifier}")
    seen = respond(driver, {"turn": 2 * ONES})
    assert (seen["w"][-1], seen["i"][-1]) == pytest.approx((speed, current), rel=2e-3)
    assert seen["turn"][-1] > 2 * np.pi and seen["i"].max() > 0.35


def test_a_pulled_cable_stops_an_encoder_and_rails_an_analogue_sensor(tmp_path):
    pulled = {"faults": [{"type": "cable_pulled", "at": at(0.1)}]}
    seen = respond(driver_of(tmp_path, rig(pulled)), {"turn": ONES[:700]})
    assert seen["turn"][499] == seen["turn"][-1] < seen["true turn"][-1] - 0.5
    assert seen["x"][[499, 500]] == pytest.approx([0, 0.018 * 9 / 7.2], abs=2e-5)


def test_faults_of_the_device_may_stand_on_any_axis(tmp_path):
    faults = [
        {"type": "loop_stall", "at": at(0.001), "duration": "1 ms"},
        {"type": "io_error", "at": at(0.004)},
    ]
    seen = respond(driver_of(tmp_path, rig({"axes": {"turn": {"faults": faults}}})), {"x": ONES})
    assert seen["tick"].tolist() == [*range(5), *range(10, 21)] and seen["status"][-1] == -5


def test_an_input_reads_an_output_through_both_converters_and_its_own_faults(tmp_path):
    offset = {"type": "sensor_offset", "size": "600 mA", "at": at(2 * T)}
    driver = {
        "outputs": {"lamp": {"resolution": "250 mA"}},
        "inputs": {"back": {"resolution": 0.2, "faults": [offset]}},
    }
    inputs = {"back": {"unit": "A", "simulated_as": "lamp"}, "idle": {"range": [2, 4]}}
    outputs = {"lamp": {"unit": "A", "range": [0, 2], "safe": 1}}
    seen = respond(
        driver_of(tmp_path, rig(driver, inputs=inputs, outputs=outputs)), {"lamp": [0.68, 0.3, 0]}
    )
    assert seen["back"] == pytest.approx([1.0, 0.8, 0.8]) and seen["idle"].tolist() == [3] * 3


def test_the_emergency_stop_is_closed_until_its_fault(tmp_path):
    fault = {"faults": [{"type": "emergency_stop", "at": at(3 * T), "duration": 2 * T}]}
    driver = driver_of(tmp_path, rig(fault, inputs={"stop": None}, emergency_stop="stop"))
    assert respond(driver, {"x": ONES[:7]})["stop"].tolist() == [1, 1, 1, 0, 0, 1, 1]


def test_the_amplifiers_give_nothing_while_enable_is_low(tmp_path):
    driver = driver_of(tmp_path, rig(outputs={"on": None}, enable="on"))
    seen = respond(driver, {"x": 8 * ONES[:200], "turn": ONES[:200], "on": np.arange(200) >= 100})
    for name in ("true x", "true turn"):
        assert not seen[name][:102].any() and seen[name][-1] > 1e-4


def test_a_copy_of_the_ports_state_is_a_second_rig(tmp_path):
    plant = {
        "type": "linear",
        "inputs": ["y"],
        "outputs": ["y"],
        "modes": [{"frequency": "20 Hz"}],
        "delay": "1 ms",
    }
    keys = rig(plant=plant)
    keys["axes"]["y"] = {}
    driver, commands = (
        driver_of(tmp_path, keys),
        {"x": 6 * ONES[:50], "turn": ONES[:50], "y": np.arange(50)},
    )
    first, twin = driver.open(), driver.open()
    respond(driver, commands, first)
    memory_of(twin.state)[:] = memory_of(first.state)
    later = [respond(driver, commands, port, first=50) for port in (first, twin)]
    np.testing.assert_equal(*later)


def test_the_dead_band_of_a_current_amplifier_follows_its_range(tmp_path):
    changes = ["axes.turn.plant.amplifier=current", "axes.turn.limits.output=[-0.4 A, 0.4 A]"]
    driver = driver_of(tmp_path, rig({"noise": 0}), *changes)
    assert driver.converters("turn").dead_band == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("driver.axes.x.start=20 mm", "driver.axes.x.start: .*stroke"),
        (
            "driver.axes.turn.faults=[{type: emergency_stop}]",
            "axes.turn.faults.0.type: .*emergency_stop",
        ),
        ("driver.axes.turn.faults=[{type: load_step}]", "size: .*N m"),
        (
            "driver.inputs.switch.noise=0.1",
            "driver.inputs.switch.noise: .*digital",
        ),
        ("driver.inputs.switch.faults=[{type: jammed}]", 'switch.faults.0.type: .*"jammed"'),
    ],
)
def test_what_cannot_be_simulated_is_refused(tmp_path, change, message):
    with pytest.raises(InputError) as refusal:
        driver_of(tmp_path, rig(inputs={"switch": {"digital": True}}), change)
    assert re.search(message, str(refusal.value).replace("[0]", ".0"))
