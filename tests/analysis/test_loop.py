"""The whole loop's margins, against python-control."""

import control
import numpy as np
import pytest

from rtctl.contract import Plant
from rtctl.kernels import FILTERS
from rtctl.linear.controllers import lowpass_derivative, pid_controller, series_controller
from rtctl.linear.loop import margins, sampled_response
from rtctl.linear.pid import LowPass, Notch
from tests.sampled_loop import is_stable, margins_of, notch_of, pid_of, plant_of
from tests.support import T

MODE = {"frequency": "180 Hz", "damping_ratio": 0.02, "gain": -1}
FLEXURE = Plant(
    preset="paper",
    mass=0.2,
    damping=2,
    stiffness=2200,
    modes=[MODE],
    force_constant=5,
    amplifier="current",
    delay="2 samples",
)


def pid(kp, ki, kd, hertz):
    return pid_controller(
        {"kp": kp, "ki": ki, "kd": kd}, 1 / T, lowpass_derivative(2 * np.pi * hertz, 1 / T)
    )


@pytest.mark.parametrize(
    ("plant", "gains", "notch"),
    [
        (Plant(preset="paper"), (429.064, 4348.267, 2.674, 100), None),
        (Plant(preset="paper", delay="10 samples"), (3000, 3e5, 35, 200), None),
        (
            Plant(preset="paper", damping=0),
            (485, 6590, 14, 100),
            None,
        ),  # stable only above a least gain
        (FLEXURE, (300, 8000, 4, 200), (180, 0.03, 0.5)),
        (FLEXURE, (20, 5000, 1.5, 100), None),  # three crossovers
    ],
)
def test_margins_match_python_control(plant, gains, notch):
    law, loop = pid(*gains), pid_of(*gains) * plant_of(plant)
    if notch:
        keys = FILTERS["notch"](frequency=f"{notch[0]} Hz", depth=notch[1], width=notch[2])
        law, loop = law.then(series_controller([keys], 1 / T)), notch_of(*notch) * loop
    found = margins(plant, 1 / T, law)
    assert found.stable and found[1:] == pytest.approx(margins_of(loop), rel=5e-3)


def test_stability_is_that_of_the_closed_loops_poles_and_an_unstable_loop_has_no_gain_margin():
    random, verdicts = np.random.default_rng(0), []
    for _ in range(60):
        mode = {"frequency": f"{10 ** random.uniform(1.5, 3.6)} Hz", "gain": random.uniform(-1, 1)}
        modes = [mode | {"damping_ratio": random.choice([0.001, 0.02])}]
        body = {"damping": random.choice([0, 3, 80]), "stiffness": random.choice([0, 3000])}
        plant = Plant(preset="paper", **body, modes=modes, delay=f"{random.integers(12)} samples")
        gains = 10 ** random.uniform((2, 3, 0, 1.5), (4, 5, 2, 2.5))
        found = margins(plant, 1 / T, pid(*gains))
        assert found.stable == is_stable(pid_of(*gains) * plant_of(plant))
        assert (found.gain_margin is not None) == (found.phase_margin > 0) == found.stable
        verdicts.append(found.stable)
    assert 15 < sum(verdicts) < 45


@pytest.mark.parametrize(("gain", "stable"), [(10, False), (1500, True)])
def test_a_controller_may_be_unstable_by_itself(gain, stable):
    above, below = [gain, 10 * gain], [1, -2]
    law = series_controller(
        [FILTERS["transfer_function"](numerator=above, denominator=below)], 1 / T
    )
    loop = control.ss(control.c2d(control.tf(above, below), T, "tustin")) * plant_of(
        Plant(preset="paper")
    )
    assert margins(Plant(preset="paper"), 1 / T, law).stable == is_stable(loop) == stable


def test_half_a_sample_of_delay_is_a_whole_one_at_twice_the_rate():
    """There the output is held for two ticks, and every other position is read."""
    z, plant = np.exp(3000j * T), FLEXURE.with_changes({"delay": T / 2})
    fast = sampled_response(plant, 2 / T, np.array([3000j, 3000j + 2j * np.pi / T]))
    held = fast * (1 + np.array([1, -1]) / np.sqrt(z))
    assert sampled_response(plant, 1 / T, 3000j) == pytest.approx(held.mean(), rel=1e-4)
    assert sampled_response(FLEXURE, 1 / T, 3000j) == pytest.approx(plant_of(FLEXURE)(z), rel=1e-4)


@pytest.mark.parametrize(
    "output_filter", [LowPass(900.0), LowPass(9000.0, 1.4), Notch(6000.0, depth=0.03, width=0.2)]
)
def test_a_designed_filter_has_the_response_and_the_poles_of_its_kernel(output_filter):
    s = 1j * np.geomspace(1, 0.99 * np.pi / T, 50)
    designed = output_filter.controller(1 / T)
    kernel = series_controller([output_filter.options()], 1 / T)
    assert designed.response(s) == pytest.approx(kernel.response(s), rel=1e-9)
    assert all(np.isclose(pole, kernel.poles).any() for pole in designed.poles)
