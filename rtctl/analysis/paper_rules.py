"""The paper's design rule for a PID, and its prediction of CHOSM's chattering."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtctl.analysis.harmonic import ALPHA1, ALPHA2, describing_function, roots
from rtctl.contract import Plant
from rtctl.errors import InputError
from rtctl.linear.loop_shaping import LoopShaper, Specification
from rtctl.numerics.arrays import Spectrum, Values
from rtctl.numerics.rounding import rounded

_CHATTERING_FREQUENCIES = np.geomspace(1e-3, 1e7, 4000)  # rad/s: where a limit cycle is looked for
# Factors on a bound that cannot be met, to try for advice, the nearest first. Some are below 1:
# an unstable plant or friction may need higher gains.
_SMAX_FACTORS = (1.5, 2, 0.5, 3, 5, 0.25, 10, 0.1, 20, 50, 0.03, 100, 300, 1000)

NEEDS_DAMPING = "plant.damping: is 0, and the paper's rule cancels the pole that it gives"


def design_pid(
    plant: Plant, smax: float, phase_margin: float, *, rate: float = 5000.0
) -> dict[str, float]:
    """Returns `gamma`, `ti`, `kp`, `ki` and `kd` by the paper's rule.

    `smax` is the most error per volt of disturbance, in metres, and the margin is in degrees.
    The rule knows only mass and damping. Raises `RtctlError` if its gains miss the specification on
    the whole plant at `rate`, with its lag, delay, spring and modes, whatever low-pass
    differentiator they are given.
    """
    if not plant.damping:
        raise InputError(f"{NEEDS_DAMPING}: use `rtctl design pid`")
    shaper = LoopShaper(plant, rate, max_noise_gain=math.inf)

    def shortfalls_at(bound: float) -> list[str]:
        gains = paper_pid(plant, bound, phase_margin)
        specification = Specification(bound, phase_margin)
        pid = shaper.choose_cutoff(gains["kp"], gains["ki"], gains["kd"], specification)
        return shaper.analyse(pid).shortfalls(specification)

    shortfalls = shortfalls_at(smax)
    if not shortfalls:
        return paper_pid(plant, smax, phase_margin)

    remedy = "let `rtctl design pid` search the whole loop"
    for bound in alternative_smax(smax):
        if not shortfalls_at(bound):
            remedy = f"use smax={bound:g}, or {remedy}"
            break
    raise InputError(
        f"design_pid: with the paper's rule, the whole loop {' and '.join(shortfalls)}: {remedy}"
    )


def alternative_smax(smax: float) -> list[float]:
    """Returns other bounds to try for advice, the nearest first."""
    return [rounded(factor * smax, digits=2) for factor in _SMAX_FACTORS]


def paper_pid(plant: Plant, smax: float, phase_margin: float) -> dict[str, float]:
    """Returns the gains of C = γ (τ s + 1) (Ti s + 1)/(Ti s), which nothing has checked.

    One zero cancels the plant's pole at 1/τ, and γ = 1/smax. That leaves the loop
    K γ (Ti s + 1)/(Ti s²), whose phase margin is atan(Ti ω) at its crossover ω. This fixes Ti.
    """
    gamma = 1 / smax
    tangent = math.tan(math.radians(phase_margin))
    ti = tangent**2 / (plant.K * gamma * math.hypot(1, tangent))
    return {
        "gamma": gamma,
        "ti": ti,
        "kp": gamma * (ti + plant.tau) / ti,
        "ki": gamma / ti,
        "kd": gamma * plant.tau,
    }


def loop_delay(plant: Plant, rate: float) -> float:
    """Returns the delay in seconds, with the half sample that the zero-order hold adds."""
    return (plant.delay_samples(rate) + 0.5) / rate


class Chattering(NamedTuple):
    """A limit cycle of the error."""

    omega: float  # rad/s
    amplitude: float  # m


def published_chattering(
    L: float, lambdas: Sequence[float], mu: float, *, corrected: bool = True
) -> Chattering | None:
    """Returns the limit cycle by the paper's formula, for the plant 1/(s² (μ s + 1)²).

    With k = μ ω, and a, b and c the describing function's coefficients, k solves

        2 k a^(3/2) - (1 - k²)^(3/4) b a^(3/4) + (1 - k²)^(3/2) c = 0.

    As printed, the formula has the gains λ in place of a, b and c; `corrected` undoes that.
    """
    coefficients = (
        2 * ALPHA1 * lambdas[0] / math.pi,
        2 * ALPHA2 * lambdas[1] / math.pi,
        4 * lambdas[2] / math.pi,
    )
    a, b, c = coefficients if corrected else lambdas

    def imbalance(k: Values) -> Values:
        rest = 1 - k * k
        return np.asarray(2 * k * a**1.5 - rest**0.75 * b * a**0.75 + rest**1.5 * c)

    solutions = roots(imbalance, np.linspace(1e-6, 1 - 1e-9, 1000))
    if not solutions or not mu:
        return None
    k = solutions[-1]
    amplitude = L * (coefficients[0] / (k * k * (1 - k * k))) ** 1.5 * mu**3
    return Chattering(k / mu, amplitude)


def chattering(
    response: Callable[[float | Values], Spectrum], gains: Mapping[str, float]
) -> Chattering | None:
    """Returns the limit cycle that solves 1/W(jω) + N(A, ω) = 0, for any plant's `response`.

    The real part gives A for each ω, and the imaginary part then gives ω.
    """

    def amplitude(omega: float | Values) -> Values:
        stiffness = -np.real(1 / response(omega))
        return np.asarray((2 * ALPHA1 * gains["k1"] / (np.pi * stiffness)) ** 1.5)

    def imbalance(omega: Values) -> Values:
        return np.imag(1 / response(omega) + describing_function(gains, amplitude(omega), omega))

    # Only the first band in which an amplitude exists counts. With a delay there are more
    # solutions further up, each of a far smaller amplitude.
    has_amplitude = np.real(1 / response(_CHATTERING_FREQUENCIES)) < 0
    first_band = _CHATTERING_FREQUENCIES[np.logical_and.accumulate(has_amplitude)]
    if not gains["k1"] or len(first_band) < 2:
        return None
    solutions = roots(imbalance, first_band)
    if not solutions:
        return None
    return Chattering(solutions[-1], float(amplitude(solutions[-1])))
