"""Sensor noise and quantisation."""

import math
from typing import Annotated

import numpy as np

from rtctl.contract import Record, helper
from rtctl.contract.arithmetic import polynomial
from rtctl.jit.record import Stored

# P. J. Acklam's rational approximation of the normal quantile.
_TAIL = 0.02425
# fmt: off
_CENTRE_ABOVE = (-39.69683028665376, 220.9460984245205, -275.9285104469687, 138.3577518672690, -30.66479806614716,
                 2.506628277459239)
_CENTRE_BELOW = (-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972, -13.28068155288572, 1.0)
_TAIL_ABOVE = (-7.784894002430293e-3, -0.3223964580411365, -2.400758277161838, -2.549732539343734, 4.374664141464968,
               2.938163982698783)
_TAIL_BELOW = (7.784695709041462e-3, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0)
# fmt: on


class Noise(Record):
    deviation: float
    counter: Annotated[int, Stored(np.uint64)]
    ahead: float = math.nan  # the next draw, made early so that the tick need not wait for it


def seeded(deviation: float, seed: int, stream: str = "") -> Noise:
    """Streams of one seed are independent. They go by name, so that adding a sensor changes no other's noise."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(stream.encode()))
    return Noise(deviation=deviation, counter=sequence.generate_state(1, np.uint64)[0])


@helper
def _uniform(noise: Noise) -> float:
    """SplitMix64, in (0, 1)."""
    z = np.uint64(noise.counter) + np.uint64(0x9E3779B97F4A7C15)
    noise.counter = z  # type: ignore[assignment]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float(np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12))) + 0.5) * 2.0**-52


@helper
def normal_quantile(p: float) -> float:
    """Within 1.2e-9, relatively."""
    q = p - 0.5
    if abs(q) < 0.5 - _TAIL:
        return q * polynomial(_CENTRE_ABOVE, q * q) / polynomial(_CENTRE_BELOW, q * q)
    r = math.sqrt(-2.0 * math.log(min(p, 1.0 - p)))
    return math.copysign(polynomial(_TAIL_ABOVE, r) / polynomial(_TAIL_BELOW, r), q)


@helper
def draw(noise: Noise) -> float:
    """Gaussian. Unlike a rejection method, or one that makes pairs, it costs nearly every tick the same."""
    drawn = math.nan
    while math.isnan(drawn):  # twice on the first tick
        drawn, noise.ahead = noise.ahead, normal_quantile(_uniform(noise))
    return noise.deviation * drawn


@helper
def quantise(value: float, step: float) -> float:
    return float(np.rint(value / step)) * step if step > 0.0 else value
