"""One plant behind several axes and channels: from matrices, modes or a user's function."""

import pickle
import re
import subprocess
import sys

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rtctl.config.loading import load_rig
from rtctl.errors import InputError
from tests.drivers.driving import driver_of, respond
from tests.support import CONFIGS, PATIENCE, T

DUFFING = '''\
"""A mass on a spring that stiffens."""
from typing import Annotated
from rtctl.contract import Metres, Record, Seconds, Unit, Volts, dynamics, sign

class Parameters(Record):
    mass: Annotated[float, Unit("kg")]
    lag: Seconds = 1e-3
    friction: float = 0.0
    unused: Metres = 1.0

class State(Record):
    place: Metres
    speed: Annotated[float, Unit("m/s")] = 0.1
    force: float

class Inputs(Record):
    output: Volts

class Outputs(Record):
    position: Metres
    pull: Annotated[float, Unit("N")]

@dynamics(Parameters, State, Inputs, Outputs)
def spring(p, state, inputs, rate, outputs):
    outputs.pull = 2e3 * state.place + 5e8 * state.place**3
    rate.place = state.speed
    rate.speed = (state.force - outputs.pull - p.friction * sign(state.speed)) / p.mass
    rate.force = (3 * inputs.output - state.force) / p.lag
    outputs.position = state.place
'''
SPRING = {
    "driver": {"type": "sim", "noise": 0},
    "plant": {"type": "own.py:spring", "mass": "200 g"},
}
SPRING["inputs"] = {"pull": {"unit": "N"}}
TIGHT = {"rtol": 1e-11, "atol": 1e-14}
MATRICES = {
    "A": [[0, 1, 0], [-900, -6, 40], [5, 0, -300]],
    "B": [[0, 0, 0.5], [2, -1, 0], [0, 300, 0]],
    "C": [[1, 0, 0], [0.3, 0, 0.01], [0, 1, 1]],
    "D": [[0, 0, 0], [0, 0, 0], [0, 0, 2]],
}


def linear(**keys):
    plant = {"type": "linear", "inputs": ["x", "y", "shake"], "outputs": ["x", "y", "probe"]} | keys
    channels = {"inputs": {"probe": {}}, "outputs": {"shake": {"range": [-1, 1]}}}
    return {
        "driver": {"type": "sim", "noise": 0},
        "plant": plant,
        "axes": {"y": {}, "x": {}},
    } | channels


def spring(folder, *overrides, text=DUFFING):
    (folder / "own.py").write_text(text)
    return driver_of(folder, SPRING, *overrides)


def response_of(driver, inputs):
    seen = respond(driver, dict(zip(("x", "y", "shake"), inputs, strict=True)))
    return np.array([seen["x"], seen["y"], seen["probe"]])


@pytest.mark.parametrize("quarters", [0, 4, 9])
def test_a_linear_plant_is_an_exact_zero_order_hold(tmp_path, quarters):
    inputs, initial = np.random.default_rng(1).uniform(-1, 1, (3, 300)), [0.01, 0, -0.2]
    keys = linear(**MATRICES, delay=f"{quarters / 4} samples", initial=initial)
    seen = response_of(driver_of(tmp_path, keys, "driver.true_plant.input_gain=0.8"), inputs)
    fine = 0.8 * np.c_[np.zeros((3, quarters)), np.repeat(inputs, 4, axis=1)][:, :1200]
    states = control.forced_response(
        control.c2d(control.ss(*MATRICES.values()), T / 4), U=fine, X0=initial
    ).states
    acted = np.c_[np.zeros(3), fine[:, :-1]]  # a reading comes before its tick's write
    np.testing.assert_allclose(
        seen, (MATRICES["C"] @ states + MATRICES["D"] @ acted)[:, ::4], atol=1e-13
    )


def test_modes_are_a_sum_of_second_order_systems(tmp_path):
    modes = [
        {"damping": 20, "gain": 3, "inputs": [1, 0, 0], "outputs": [1, 0.5, 0]},
        {"frequency": "80 Hz", "damping_ratio": 0.02, "inputs": [-2, 0, 0], "outputs": [1, -1, 4]},
    ]
    volts, w, s = np.random.default_rng(2).uniform(-1, 1, 300), 160 * np.pi, control.tf("s")
    seen = response_of(
        driver_of(tmp_path, linear(modes=modes, delay=0)), [volts, 0 * volts, 0 * volts]
    )
    rigid, flexible = (
        control.forced_response(control.c2d(system, T), U=volts).outputs
        for system in (3 / (s**2 + 20 * s), -2 / (s**2 + 0.04 * w * s + w**2))
    )
    np.testing.assert_allclose(
        seen, [rigid + flexible, 0.5 * rigid - flexible, 4 * flexible], atol=1e-13
    )


@pytest.mark.parametrize(
    "lag", [1e-3, 1e-5]
)  # with the second, one Runge-Kutta step a tick would diverge
def test_a_users_plant_matches_solve_ivp(tmp_path, lag):
    volts = np.repeat(np.random.default_rng(3).uniform(-9, 9, 12), 50)
    keys = f"mass: 0.25, lag: {lag}, delay: 1.5 samples, initial: {{place: 2 mm}}"
    true = f"driver.true_plant={{{keys}}}"
    seen = respond(spring(tmp_path, true), {"": volts})

    def derivative(time, state, volts):
        place, speed, force = state
        return speed, (force - 2e3 * place - 5e8 * place**3) / 0.25, (3 * volts - force) / lag

    state, expected = [0.002, 0.1, 0], []
    edges, ticks = np.r_[0, 1.5 + np.arange(0, 601, 50)], np.arange(600)
    for begin, end, level in zip(edges, edges[1:], np.r_[0, volts[::50]], strict=False):
        part = solve_ivp(
            derivative, (begin * T, end * T), state, "LSODA", None, True, args=[level], **TIGHT
        )
        state = part.y[:, -1]
        expected += list(part.sol(T * ticks[(ticks >= begin) & (ticks < end)])[0])
    expected = np.array(expected)
    assert np.ptp(expected) > 0.008
    np.testing.assert_allclose(seen[""], expected, atol=2e-8)
    np.testing.assert_allclose(seen["pull"], 2e3 * expected + 5e8 * expected**3, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "meaning"),
    [
        ("lag=1 ns", "too fast"),
        ("friction=50", "smooth a jump"),
        ("mass=0", "no longer a finite number"),
    ],
)
def test_a_plant_that_cannot_be_integrated_fails_the_read(tmp_path, change, meaning):
    driver = spring(tmp_path, f"plant.{change}")
    assert meaning in driver.explain(respond(driver, {"": np.ones(100)})["status"][-1])


def test_a_true_plant_may_name_one_element_and_keeps_the_others(tmp_path):
    plant = driver_of(tmp_path, linear(**MATRICES), "driver.true_plant.A.1.0=-7").setup.shared_plant
    expected = np.array(MATRICES["A"], float)
    expected[1, 0] = -7
    np.testing.assert_array_equal(plant.equations.A, expected)
    with pytest.raises(InputError, match=r"\bA: .*\b3\b"):
        driver_of(tmp_path, linear(**MATRICES), "driver.true_plant.A.3.0=1")


def test_a_linear_plant_that_overflows_fails_the_read(tmp_path):
    plant = {
        "type": "linear",
        "inputs": "output",
        "outputs": "position",
        "A": [[1e5]],
        "B": [[1]],
        "C": [[1]],
    }
    driver = driver_of(tmp_path, {"driver": "sim", "plant": plant})
    assert "no longer a finite" in driver.explain(respond(driver, {"": np.ones(100)})["status"][-1])


def test_a_resumed_plant_goes_on_from_its_axes_positions_and_speeds(tmp_path):
    rigid = [
        {"inputs": [1, 0, 0], "outputs": [1, 1, 0]},
        {"inputs": [0, 1, 0], "outputs": [1, -1, 0]},
    ]
    flexible = {"frequency": "50 Hz", "inputs": [1, 1, 0], "outputs": [1, 0, 1]}
    driver = driver_of(tmp_path, linear(modes=[*rigid, flexible]))
    port = driver.open()
    driver.resume(0, 0.004, -0.1, 0.0, 0.0)
    driver.resume(1, 0.001, 0.2, 0.0, 0.0)
    seen, time = respond(driver, {"x": np.zeros(100)}, port, first=7), T * np.arange(1, 101)
    np.testing.assert_allclose(
        [seen["y"], seen["x"]], [0.004 - 0.1 * time, 0.001 + 0.2 * time], atol=1e-9
    )


def test_another_process_runs_the_text_that_was_loaded(tmp_path):
    plant = spring(tmp_path).setup.shared_plant
    (tmp_path / "own.py").unlink()
    code = (
        "import pickle, sys; p = pickle.load(sys.stdin.buffer); "
        "print(p.equations.evaluate([0, 0, 1], [0])[0][1])"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps(plant),
        capture_output=True,
        timeout=PATIENCE,
    )
    assert float(done.stdout) == 5


def test_the_furuta_pendulum_has_the_published_linear_model():
    plant = load_rig(CONFIGS / "rigs/furuta.yaml", 1 / T).shared_plant
    a, b, *_ = plant.equations.linearise(np.zeros(4), np.zeros(1))
    assert (a[2, 1], a[3, 1], b[2, 0], b[3, 0]) == pytest.approx(
        (149.275, 261.609, 49.728, 49.149), abs=1e-3
    )


def test_the_furuta_pendulum_keeps_its_energy_as_it_swings_without_losses():
    lossless = [f"plant.{name}=0" for name in ("arm_damping", "rod_damping", "torque_constant")]
    equations = load_rig(CONFIGS / "rigs/furuta.yaml", 1 / T, lossless).shared_plant.equations
    motion = solve_ivp(
        lambda _, state: equations.evaluate(state, [0])[0],
        (0, 0.5),
        [0, 0.5, 6, 0],
        rtol=1e-9,
        atol=1e-9,
    )
    _, tilt, turning, tilting = motion.y
    # The rod as point masses, with velocities along the arm's path, along the arm, and upwards.
    out = (np.arange(400)[:, None] + 0.5) / 400 * 0.129
    along, outwards = 0.085 * turning - out * np.cos(tilt) * tilting, out * np.sin(tilt) * turning
    rod = (along**2 + outwards**2 + (out * np.sin(tilt) * tilting) ** 2) / 2 + 9.81 * out * np.cos(
        tilt
    )
    energy = 0.024 * rod.mean(axis=0) + 0.095 * 0.085**2 / 12 * turning**2 / 2
    assert np.ptp(tilt) > 3 and np.ptp(energy) < 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            "plant.B=[[1, 2, 3]]",
            r"plant.B: .*\b1\b.*\b3\b",
        ),
        ("plant.initial=[1]", "plant.initial: "),
        ("plant.modes=[{gain: 1}]", "plant.A: .*modes"),
        ("plant.inputs=[x, x, y]", "plant.inputs: .*twice"),
        (f"plant.A={[[0]] * 129}", "plant.A: .*129.*128"),
        ("plant.type=liner", '"linear"'),
        ("plant.delay=2", r"delay.*\b1000\b"),
        ("driver.axes.x.faults=[{type: jammed}]", "faults.0.type: jammed.*axis x"),
        (
            "driver.axes.x.true_plant={mass: 1}",
            "driver.axes.x.true_plant: .*axis x",
        ),
        ("driver.start=1 mm", "driver.start: .*axis y"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_in_the_rig_file_is_named(tmp_path, change, message):
    with pytest.raises(InputError) as refusal:
        driver_of(tmp_path, linear(**MATRICES), change)
    assert re.search(message, str(refusal.value))


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (
            "rate.place = state.speed",
            "rate.place = state.sped",
            '26: .*sped.*"speed"',
        ),
        ("rate.place =", "state.place =", "26: .*state.place"),
        ("    outputs.position = state.place\n", "", "24: .*outputs.position"),
        ("rate, outputs)", "rate)", "23: .*arguments"),
        ("force: float", "force: int", "14: .*force.*float"),
        ('Unit("N")', 'Unit("kN")', '21: .*pull.*"kN"'),
        ("unused: Metres", "delay: Metres", "9: .*delay"),
        ("= state.speed\n", "= unknown(state.speed)\n", "26: .*unknown"),
        ("= state.speed\n", "= len(state.speed)\n", "26: .*compile"),
        ("= state.speed\n", "= state.speed\n    assert p.mass > 0\n", "raise"),
    ],
)
def test_a_mistake_in_a_users_plant_is_named_with_its_line(tmp_path, right, wrong, message):
    with pytest.raises(InputError, match=r"own\.py:\d+: ") as refusal:
        spring(tmp_path, text=DUFFING.replace(right, wrong))
    assert re.search(message, str(refusal.value))
