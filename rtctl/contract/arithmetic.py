"""Mathematical helpers for kernels, which give the same bits on every PC.

They use only operations that IEEE 754 defines exactly, because the C library's `cbrt`, `pow`, `exp`
and `sin` differ between systems. In a sliding-mode controller, `sign` turns a difference in the
last bit into another trajectory, and a replay would not be exact.

The fingerprint of a user's kernel covers each function here that it calls: its name, its body, its
docstring and its constants. After any edit to those, a replay reports that the kernel has changed.
So further explanations are in comments, which are free.
"""

import math

import numpy as np

from rtctl.contract.sample import Sample
from rtctl.jit.compiler import helper

# Added to a third of a float's bits, this gives the bits of its cube root within 4 %.
_THIRD_OF_EXPONENT = 0x2A9F7893782DA1CE
# The Taylor series of sin(x) / x in powers of x², highest first. For |x| <= π/2, ten terms are
# exact to the last bit or two.
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(10)))


@helper
def sign(x: float) -> float:
    """1, -1, or 0 at 0."""
    return (1.0 if x > 0.0 else 0.0) - (1.0 if x < 0.0 else 0.0)


# Returns x limited to [lowest, highest]. NaN passes through.
@helper
def clamp(x: float, lowest: float, highest: float) -> float:
    return lowest if x < lowest else highest if x > highest else x


@helper
def signed_sqrt(x: float) -> float:
    """|x|^(1/2) sign(x)."""
    return math.copysign(math.sqrt(abs(x)), x)


@helper
def signed_cbrt(x: float) -> float:
    """|x|^(1/3) sign(x), within one or two last bits."""
    a = abs(x)
    scale = 1.0
    # Scale an extreme argument by a power of 8, so that its cube neither overflows nor underflows.
    if not 1e-200 < a < 1e200:
        if a == 0.0 or not math.isfinite(a):
            return x
        a, scale = (a * 2.0**300, 2.0**-100) if a < 1.0 else (a * 2.0**-300, 2.0**100)
    # A first guess from the bits, then two steps of Halley's method and one of Newton's on y³ = a.
    bits = np.float64(a).view(np.uint64) // np.uint64(3) + np.uint64(_THIRD_OF_EXPONENT)
    y = float(np.uint64(bits).view(np.float64))
    for _ in range(2):  # Halley
        cube = y * y * y
        y *= (cube + 2.0 * a) / (2.0 * cube + a)
    y -= (y * y * y - a) / (3.0 * y * y)  # Newton
    return math.copysign(y * scale, x)


# Evaluates a polynomial by Horner's rule.
@helper
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Highest power first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


# Returns the sine of an angle in rad.
@helper
def sine(angle: float) -> float:
    """As exact as its angle, in the same time for any angle, and with no table to fall out of the cache."""  # noqa: E501
    # sin(angle) = (-1)^n sin(x), with angle = n π + x and |x| <= π/2.
    half_turns = angle * (1.0 / math.pi)
    nearest = float(np.rint(half_turns))
    x = (half_turns - nearest) * math.pi
    return x * (1.0 - 2.0 * (int(nearest) & 1)) * polynomial(_SINE_SERIES, x * x)


@helper
def lag_weight(dt: float, time_constant: float) -> float:
    """1 - exp(-dt/time_constant), to third order and always within [0, 1]: one step of a first-order lag."""  # noqa: E501
    # Use it as y += lag_weight(dt, T) * (u - y). The series is that of exp(x), in a denominator.
    x = dt / time_constant
    return 1.0 - 1.0 / (1.0 + x * (1.0 + x * (0.5 + x * (1.0 / 6.0))))


@helper
def winding_up(sample: Sample) -> bool:
    """Whether `sample.control` saturates the output and integrating the error would push it further in."""  # noqa: E501
    # The test for anti-windup by conditional integration. A negative error raises the control.
    return (sample.control > sample.control_max and sample.error < 0.0) or (
        sample.control < sample.control_min and sample.error > 0.0
    )


@helper
def slots(dt: float, period: float, most: int) -> int:
    """How many periods `dt` spans. `most` bounds a tick's work, however long the gap."""
    return 1 if dt == period else min(int(dt / period + 0.5), most)


@helper
def filled_in(now: float, previous: float, left: int, steps: int) -> float:
    """A sample that was missed `left` of `steps` periods ago, on the straight line between two that were not."""  # noqa: E501
    return now - (now - previous) * left / steps if left else now
