import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtctl.contract import lag_weight, sign, signed_cbrt, signed_sqrt
from rtctl.contract.arithmetic import sine


@given(st.floats(allow_nan=False, allow_infinity=False).filter(bool))
def test_cube_root_cubed_exactly_is_within_rounding(x):
    assert abs(Fraction(signed_cbrt(x)) ** 3 / Fraction(x) - 1) < 3 * 2.3e-16


def test_cube_root_agrees_with_decimal_arithmetic_over_the_working_range():
    """Not with NumPy's, whose last bits depend on the CPU."""
    x = 10 ** np.random.default_rng(0).uniform(-15, 8, 20000)
    exact = [float((Decimal(value).ln() / 3).exp()) for value in x]
    np.testing.assert_allclose([signed_cbrt(value) for value in x], exact, rtol=4.5e-16)


@given(st.floats(-1e7, 1e7) | st.floats(-7, 7))
def test_sine_is_as_exact_as_its_angle(angle):
    assert sine(angle) == pytest.approx(math.sin(angle), abs=6e-16 * (1 + abs(angle)))


def test_special_values():
    assert [sign(-2.0), sign(0.0), sign(1e-300)] == [-1, 0, 1]
    assert [signed_sqrt(-4.0), signed_cbrt(0.0), signed_cbrt(-math.inf)] == [-2, 0, -math.inf]
    assert math.isnan(signed_cbrt(math.nan))


@pytest.mark.parametrize(("x", "tolerance"), [(0.01, 1e-7), (0.126, 1e-4), (50, 1e-4)])
def test_lag_weight_approximates_the_exponential(x, tolerance):
    assert lag_weight(x, 1.0) == pytest.approx(1 - math.exp(-x), rel=tolerance)
