"""The simulated spring, modes and friction, against python-control, SciPy and published figures."""

import control
import numpy as np
import pytest
import yaml
from scipy.integrate import solve_ivp
from scipy.signal import find_peaks

import rtctl
from tests.drivers.driving import driver_of, respond
from tests.support import T

# One newton for each ampere, at once.
IDEAL = {
    "preset": "paper",
    "amplifier": "current",
    "force_constant": 1,
    "coil_time_constant": 0,
    "delay": 0,
    "stroke": "none",
}
LUGRE = {
    "coulomb": 1,
    "static": 1.5,
    "stribeck_speed": "1 mm/s",
    "stiffness": "100 N/mm",
    "damping": 1e5**0.5,
}
LINK = {"frequency": "180 Hz", "damping_ratio": "2 %", "gain": -1}


def positions(folder, plant, outputs, period=T, **driver):
    rig = {"driver": {"type": "sim", "noise": 0, **driver}, "plant": {"preset": "paper"} | plant}
    return respond(driver_of(folder, rig, period=period), {"": outputs})["true "]


@pytest.mark.parametrize(("damping", "stiffness"), [(2, 2200), (0, 2200), (0, 0)])
@pytest.mark.parametrize(("rate", "quarters"), [(100, 1), (5000, 0), (5000, 11), (100_000, 6)])
@pytest.mark.parametrize("friction", [0, {"coulomb": 1e-15}], ids=["whole steps", "substeps"])
def test_the_linear_part_is_exact_at_any_rate(
    tmp_path, damping, stiffness, rate, quarters, friction
):
    modes = [LINK, {"frequency": "4 kHz", "damping_ratio": 0, "gain": 0.4}]
    plant = IDEAL | {
        "mass": 0.2,
        "damping": damping,
        "stiffness": stiffness,
        "modes": modes,
        "friction": friction,
    }
    plant |= {"coil_time_constant": "0.2 ms", "delay": f"{quarters / 4} samples"}
    amperes = np.random.default_rng(0).uniform(-1, 1, 300)
    fine = np.r_[np.zeros(quarters), np.repeat(amperes, 4)][:1200]
    expected = 0
    link, high = 2 * np.pi * 180, 2 * np.pi * 4000
    for gain, a, b in (
        (1, damping / 0.2, stiffness / 0.2),
        (-1, 0.04 * link, link**2),
        (0.4, 0, high**2),
    ):
        body = control.ss([[0, 1], [-b, -a]], [[0], [gain / 0.2]], [[1, 0]], 0) * control.ss(
            -5e3, 5e3, 1, 0
        )
        expected = (
            expected + control.forced_response(control.c2d(body, 0.25 / rate), U=fine).outputs[::4]
        )
    simulated = positions(tmp_path, plant, amperes, 1 / rate)
    np.testing.assert_allclose(simulated, expected, atol=1e-9 * np.abs(expected).max())


def test_a_rotary_spring_swings_at_its_frequency(tmp_path):
    plant = {
        "inertia": "10 g cm^2",
        "torque_constant": 1,
        "damping": 0,
        "stiffness": "40 mN m/rad",
        "rest": "90 deg",
    }
    simulated = positions(tmp_path, plant, np.zeros(500), start="100 deg")
    np.testing.assert_allclose(
        simulated, np.radians(90 + 10 * np.cos(200 * T * np.arange(500))), rtol=1e-10
    )


@pytest.mark.parametrize(("rest", "lies"), [("15 mm", 0.015 - 0.538 * 9.81 / 1000), ("2 mm", 0)])
def test_a_sprung_axis_starts_still_where_its_weight_takes_it(tmp_path, rest, lies):
    simulated = positions(
        tmp_path,
        {"stiffness": "1 N/mm", "rest": rest, "gravity": 9.81, "modes": [LINK]},
        np.zeros(300),
    )
    bent = -1000 * (lies - float(rest.split()[0]) / 1000) / (0.538 * (2 * np.pi * 180) ** 2)
    np.testing.assert_allclose(simulated, lies + bent, atol=1e-14)


@pytest.mark.parametrize("held", ["by friction", "by a stop", "by a jam"])
def test_a_carriage_that_is_held_does_not_oscillate(tmp_path, held):
    plant = IDEAL | {"modes": [LINK], "stroke": [0, 1], "rest": 0 if held == "by a stop" else 0.5}
    plant["friction"] = (
        {"coulomb": 0.5, "static": 1, "stribeck_speed": 1e-3} if held == "by friction" else 0
    )
    faults = [{"type": "jammed"}] if held == "by a jam" else []
    simulated = positions(
        tmp_path, plant, np.random.default_rng(0).uniform(-0.99, 0, 300), faults=faults
    )
    assert (simulated == plant["rest"]).all()


def test_modes_are_driven_by_the_force_less_friction_and_load(tmp_path):
    plant = IDEAL | {"friction": {"coulomb": 0.25}}
    load = [{"type": "load_step", "size": -0.125}]
    unseen_mode = {"modes": [LINK | {"gain": 0}]}
    rigid = positions(tmp_path, plant | unseen_mode, np.ones(2000), faults=load)
    flexible = positions(
        tmp_path, plant | {"modes": [LINK | {"damping_ratio": 0.5}]}, np.ones(2000), faults=load
    )
    assert flexible[-1] - rigid[-1] == pytest.approx(
        -0.625 / (0.538 * (2 * np.pi * 180) ** 2), rel=1e-6
    )


@pytest.mark.parametrize("parts", [{}, {"stiffness": 500}, {"modes": [LINK]}])
@pytest.mark.parametrize("period", [T, 1e-3])
def test_every_spelling_of_coulomb_friction_gives_the_same_bits(tmp_path, parts, period):
    force = 0.5 * np.sin(np.arange(600) / 40)
    spellings = [0.2, {"coulomb": 0.2}, {"coulomb": 0.2, "static": 0.2, "stribeck_speed": 1e-3}]
    first, *others = (
        positions(tmp_path, IDEAL | parts | {"friction": friction}, force, period)
        for friction in spellings
    )
    assert np.diff(first).min() < 0 < np.diff(first).max()
    for other in others:
        np.testing.assert_array_equal(other, first)


def ramped(rise, duration, period=T):
    """A force that rises steadily, as each tick holds it; and the times of the ticks."""
    time = np.arange(round(duration / period)) * period
    return rise * (time + period / 2), time


def stick_and_slip(mass, damping, spring, rise, speed_scale, time):
    """Solves each slip under a rising force, with a friction of 1 N that is 1.5 N at rest."""

    def slope(t, state):
        sliding = 1 + 0.5 * np.exp(-((state[1] / speed_scale) ** 2))
        return state[1], (rise * t - spring * state[0] - damping * state[1] - sliding) / mass

    def halts(t, state):
        return state[1] + 1e-12

    halts.terminal, halts.direction = True, -1
    path, x, slips = np.zeros_like(time), 0.0, 0
    while True:
        begin = (1.5 + spring * x) / rise
        if begin >= time[-1]:
            break
        slip = solve_ivp(
            slope,
            (begin, time[-1]),
            (x, 0),
            "Radau",
            events=halts,
            dense_output=True,
            rtol=1e-8,
            atol=1e-13,
        )
        path[time >= begin] = slip.sol(np.minimum(time[time >= begin], slip.t[-1]))[0]
        x, slips = slip.y[0, -1], slips + 1
        if slip.status == 0:
            break
    return path, slips


@pytest.mark.parametrize(
    ("mass", "speed", "period"), [(1, 1e-2, T), (1, 1e-3, T), (0.02, 1e-5, T), (1, 1e-3, 1e-3)]
)
def test_stribeck_friction_sticks_and_slips_as_a_stiff_solver_says(tmp_path, mass, speed, period):
    friction = {"coulomb": 1, "static": 1.5, "stribeck_speed": speed}
    force, time = ramped(2, 3, period)
    expected, slips = stick_and_slip(mass, 0.4, 400, 2, speed, time)
    simulated = positions(
        tmp_path,
        IDEAL | {"mass": mass, "damping": 0.4, "stiffness": 400, "friction": friction},
        force,
        period,
    )
    assert slips >= 3 and np.abs(simulated - expected).max() < 0.005 * expected.max()


def test_a_spring_against_friction_loses_the_same_amplitude_in_each_swing(tmp_path):
    """2 Fc/k in each half period, and it stays once the spring is weaker than the friction."""
    plant = IDEAL | {"mass": 0.1, "damping": 0, "stiffness": 1000, "friction": 1}
    simulated = positions(tmp_path, plant, np.zeros(1500), start="10.5 mm")
    turns = np.abs(simulated[find_peaks(np.abs(simulated))[0][:4]])
    assert turns == pytest.approx([8.5e-3, 6.5e-3, 4.5e-3, 2.5e-3], rel=2e-4)
    assert simulated[-300] == simulated[-1] == pytest.approx(-0.5e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("mass", "stiffness", "damping"),
    [(1, 1e5, 316), (1, 1e5, 0), (0.05, 1e8, 4000), (0.01, 1e10, 2e4)],
)
def test_stiff_bristles_through_reversals_match_a_stiff_solver(tmp_path, mass, stiffness, damping):
    def slope(t, state):
        x, v, force = state
        rate = v - abs(v) * force / (1 + 0.5 * np.exp(-((v / 1e-3) ** 2)))
        return (
            v,
            (3 * np.sin(20 * t) - 200 * x - 5 * v - force - damping * rate) / mass,
            stiffness * rate,
        )

    time = np.arange(2500) * T
    expected = solve_ivp(
        slope, (0, 0.5), (0, 0, 0), "LSODA", time, rtol=1e-8, atol=(1e-13, 1e-11, 1e-8)
    ).y[0]
    friction = LUGRE | {"stiffness": stiffness, "damping": damping}
    plant = IDEAL | {"mass": mass, "damping": 5, "stiffness": 200, "friction": friction}
    simulated = positions(tmp_path, plant, 3 * np.sin(20 * (time + T / 2)))
    assert np.abs(simulated - expected).max() < 0.005 * np.abs(expected).max()


def lugre_experiment(folder, keys, **friction):
    """Canudas de Wit, Olsson, Åström and Lischinsky, IEEE TAC 1995.

    The figures in the tests are from two stiff solvers.
    """
    plant = IDEAL | {"mass": 1, "damping": 0.4, "friction": LUGRE | friction}
    limits = {"output": [-10, 10], "coil_current": 10, "frozen": "none"}
    rig = {
        "driver": {"type": "sim", "noise": 0},
        "plant": plant,
        "limits": limits,
        "transfer": "none",
    }
    (folder / "rig.yaml").write_text(yaml.safe_dump(rig))
    keys |= {"rig": "rig.yaml", "differentiator": {"type": "lowpass", "cutoff": "1 kHz"}}
    (folder / "experiment.yaml").write_text(yaml.safe_dump(keys))
    result = rtctl.simulate(rtctl.load(folder / "experiment.yaml"))
    assert result.status == "completed"
    return result.signals["time"], result.signals["position"]


@pytest.mark.parametrize(
    ("coulomb", "slips", "end"),
    [(1, [7.459, 13.821, 20.184, 26.547], 2.5451), (1.1, [7.477, 13.159, 18.842, 24.524], 2.2730)],
)
def test_lugre_stick_slip_of_a_pulled_spring(tmp_path, coulomb, slips, end):
    pulled = {"type": "step", "amplitude": "3 m", "fade_in": "30 s"}
    keys = {"duration": "30 s", "reference": pulled, "controller": {"type": "pid", "kp": 2}}
    time, position = lugre_experiment(tmp_path, keys, coulomb=coulomb)
    sliding = np.diff(position) / T > 0.01
    assert time[1:-1][sliding[1:] & ~sliding[:-1]] == pytest.approx(slips, rel=0.005)
    assert position[-1] == pytest.approx(end, rel=0.005)


def test_lugre_hunting_under_a_pid(tmp_path):
    keys = {
        "duration": "120 s",
        "reference": "1 m",
        "controller": {"type": "pid", "kp": 3, "ki": 4, "kd": 6},
    }
    time, position = lugre_experiment(tmp_path, keys)
    late = position[time > 60]
    upwards = time[time > 60][1:][(late[1:] > 1) & (late[:-1] <= 1)]
    assert (position.max(), late.min(), late.max()) == pytest.approx(
        (1.5005, 0.9360, 1.0639), rel=0.005
    )
    assert (np.ptp(late), np.diff(upwards).mean()) == pytest.approx(
        (1.0639 - 0.9360, 24.44), rel=0.005
    )


def test_a_steady_load_on_a_horizontal_axis(tmp_path):
    """The EMPS benchmark's published model:

    95.1089 q'' = 35.15065 u - 203.5034 q' - 20.3935 sign(q') + 3.1648
    """
    plant = {
        "mass": 95.1089,
        "damping": 203.5034,
        "force_constant": 35.15065,
        "resistance": 1,
        "stroke": "none",
    }
    plant |= {"friction": 20.3935, "hold_voltage": -3.1648 / 35.15065}
    for volts in (1, -1):
        simulated = positions(tmp_path, plant, np.full(800, volts), 0.01)
        expected = (volts * (35.15065 - 20.3935) + 3.1648) / 203.5034
        assert (simulated[-1] - simulated[-2]) / 0.01 == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("friction", [0, LUGRE])
def test_a_resumed_plant_stays_where_its_load_holds_it(tmp_path, friction):
    true = {"stiffness": 2500, "modes": [LINK], "friction": friction}
    rig = {
        "driver": {"type": "sim", "noise": 0, "true_plant": true},
        "plant": IDEAL | {"stiffness": 2000},
    }
    driver = driver_of(tmp_path, rig)
    port = driver.open()
    driver.resume(0, 4e-4, 0.0, 0.9, 0.9)
    np.testing.assert_allclose(
        respond(driver, {"": np.full(300, 0.9)}, port, first=7)["true "], 4e-4, rtol=1e-6
    )
