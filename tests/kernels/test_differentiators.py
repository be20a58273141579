import numpy as np
import pytest
from opensmc.estimators import LevantDifferentiator
from scipy import signal

from rtctl.kernels import DIFFERENTIATORS
from tests.support import T, step_through

TIME = np.arange(5000) * T
SINE = 1e-3 * np.sin(30 * TIME)
SLOPE = 30e-3 * np.cos(30 * TIME)
ALL = [("red", {}), ("red", {"scheme": "euler"}), ("lowpass", {})]


def velocity(name, options, position, ticks=None):
    return step_through(DIFFERENTIATORS[name], options, "velocity", ticks, position=position)[0]


def test_euler_red_agrees_with_opensmc():
    noisy = np.r_[0, SINE[1:1500] + np.random.default_rng(0).normal(0, 4e-6, 1499)]
    other = LevantDifferentiator(order=2, L=8.0**3, lambdas=[3.1, 3.2 / np.sqrt(3.1), 1.1], dt=T)
    expected = []
    for y in noisy:
        other.estimate(0, y, 0)
        expected.append(other.derivatives[1])
    np.testing.assert_allclose(velocity("red", {"scheme": "euler"}, noisy), expected, atol=1e-9)


def test_implicit_red_settles_to_the_three_point_difference():
    estimate = velocity("red", {}, SINE)[2000:]
    np.testing.assert_allclose(
        estimate, (3 * SINE[2000:] - 4 * SINE[1999:-1] + SINE[1998:-2]) / (2 * T), atol=1e-11
    )
    assert np.abs(estimate - SLOPE[2000:]).max() == pytest.approx(1e-3 * 30**3 * T**2 / 3, rel=0.01)


def test_the_two_schemes_are_about_equal_in_noise():
    noisy = SINE + np.random.default_rng(0).normal(0, 4e-6, len(SINE))
    implicit, euler = (np.std((velocity(*case, noisy) - SLOPE)[1000:]) for case in ALL[:2])
    assert implicit == pytest.approx(euler, rel=0.2)


def test_lowpass_matches_scipy():
    numerator, denominator, _ = signal.cont2discrete(([200 * np.pi], [1, 200 * np.pi]), T)
    expected = signal.lfilter(numerator[0, 1:], denominator, np.diff(SINE, prepend=0) / T)
    np.testing.assert_allclose(velocity("lowpass", {}, SINE), expected, atol=2e-6)


@pytest.mark.parametrize(("name", "options"), ALL)
def test_a_first_reading_away_from_zero_gives_no_kick(name, options):
    assert not velocity(name, options, np.full(50, 0.009)).any()


@pytest.mark.parametrize(("name", "options"), ALL)
def test_estimate_is_right_across_a_gap(name, options):
    ticks = np.r_[0:2000, 2050:2200]
    np.testing.assert_allclose(
        velocity(name, options, 0.02 * ticks * T, ticks)[1990:], 0.02, rtol=0.01
    )
