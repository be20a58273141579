"""The paper's design rules, and its chattering."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtctl.analysis.harmonic import ALPHA1, ALPHA2, describing_function, roots
from rtctl.contract import Plant
from rtctl.errors import InputError
from rtctl.linear.loop_shaping import LoopShaper, Specification

_OMEGAS = np.geomspace(1e-3, 1e7, 4000)
_OTHER_SMAX = (
    1.5,
    2,
    0.5,
    3,
    5,
    0.25,
    10,
    0.1,
    20,
    50,
    0.03,
    100,
    300,
    1000,
)  # times the one that was asked for


def design_pid(
    plant: Plant, smax: float, phase_margin: float, *, rate: float = 5000.0
) -> dict[str, float]:
    """`gamma`, `ti`, `kp`, `ki` and `kd` for an error of at most `smax` metres per volt, and a margin in degrees.

    By the paper's rule, which knows only mass and damping. Raises `RtctlError` if the gains do not do that on the
    whole plant at `rate`, with its lag, delay, spring and modes, whatever low-pass differentiator they are given.
    """
    if not plant.damping:
        raise InputError(
            "plant.damping: is 0, and the paper's rule cancels the pole that it gives: use `rtctl design pid`"
        )
    shaper = LoopShaper(plant, rate, math.inf)

    def shortfalls(bound: float) -> list[str]:
        gains = paper_pid(plant, bound, phase_margin)
        demand = Specification(bound, phase_margin)
        return shaper.analyse(
            shaper.choose_cutoff(gains["kp"], gains["ki"], gains["kd"], demand)
        ).shortfalls(demand)

    if flaws := shortfalls(smax):
        working = next((bound for bound in other_smax(smax) if not shortfalls(bound)), None)
        mend = f"use smax={working:g}, or " if working else ""
        raise InputError(
            f"design_pid: with the paper's rule, the whole loop {' and '.join(flaws)}: "
            f"{mend}let `rtctl design pid` search the whole loop"
        )
    return paper_pid(plant, smax, phase_margin)


def other_smax(smax: float) -> list[float]:
    """To try for advice, the nearest first. An unstable plant, or friction, may need stiffer gains."""
    return [float(f"{factor * smax:.2g}") for factor in _OTHER_SMAX]


def paper_pid(plant: Plant, smax: float, phase_margin: float) -> dict[str, float]:
    """The paper's rule as it stands. Nothing has judged these gains."""
    gamma, tangent = 1 / smax, math.tan(math.radians(phase_margin))
    ti = tangent**2 / (plant.K * gamma * math.hypot(1, tangent))
    return {
        "gamma": gamma,
        "ti": ti,
        "kp": gamma * (ti + plant.tau) / ti,
        "ki": gamma / ti,
        "kd": gamma * plant.tau,
    }


def loop_delay(plant: Plant, rate: float) -> float:
    """With the half sample that holding the output adds."""
    return (plant.delay_samples(rate) + 0.5) / rate


class Chattering(NamedTuple):
    omega: float  # rad/s
    amplitude: float  # m


def published_chattering(
    L: float, lambdas: Sequence[float], mu: float, *, corrected: bool = True
) -> Chattering | None:
    """The paper's formula, which holds for the plant 1/(s² (μ s + 1)²). As printed, it has λ for a, b and c."""
    first = 2 * ALPHA1 * lambdas[0] / math.pi
    a, b, c = (
        (first, 2 * ALPHA2 * lambdas[1] / math.pi, 4 * lambdas[2] / math.pi)
        if corrected
        else lambdas
    )
    found = roots(
        lambda k: 2 * k * a**1.5 - (1 - k * k) ** 0.75 * b * a**0.75 + (1 - k * k) ** 1.5 * c,
        np.linspace(1e-6, 1 - 1e-9, 1000),
    )
    if not found or not mu:
        return None
    k = found[-1]
    return Chattering(k / mu, L * (first / (k * k * (1 - k * k))) ** 1.5 * mu**3)


def chattering(response: Callable[[Any], Any], gains: Mapping[str, float]) -> Chattering | None:
    """Solves 1/W + N = 0 for any plant's `response`."""

    def amplitude(omega: Any) -> Any:  # from the real part
        return (2 * ALPHA1 * gains["k1"] / (np.pi * -np.real(1 / response(omega)))) ** 1.5

    # With a delay there are more solutions further up, each of a far smaller amplitude.
    lobe = _OMEGAS[np.logical_and.accumulate(np.real(1 / response(_OMEGAS)) < 0)]
    if not gains["k1"] or len(lobe) < 2:
        return None
    found = roots(
        lambda omega: np.imag(
            1 / response(omega) + describing_function(gains, amplitude(omega), omega)
        ),
        lobe,
    )
    return Chattering(found[-1], float(amplitude(found[-1]))) if found else None
