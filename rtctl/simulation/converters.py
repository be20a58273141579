"""What a converter does to a simulated value: Gaussian noise and quantisation."""

import math
from typing import Annotated

import numpy as np

from rtctl.contract import Record, helper
from rtctl.contract.arithmetic import polynomial
from rtctl.jit.record import Stored

_NEGLIGIBLE = 1e-200  # far below anything physical, and far above the subnormal numbers

# P. J. Acklam's rational approximation of the normal quantile. Highest powers first.
_TAIL_PROBABILITY = 0.02425
# fmt: off
_CENTRE_NUMERATOR = (-39.69683028665376, 220.9460984245205, -275.9285104469687,
                     138.3577518672690, -30.66479806614716, 2.506628277459239)
_CENTRE_DENOMINATOR = (-54.47609879822406, 161.5858368580409, -155.6989798598866,
                       66.80131188771972, -13.28068155288572, 1.0)
_TAIL_NUMERATOR = (-7.784894002430293e-3, -0.3223964580411365, -2.400758277161838,
                   -2.549732539343734, 4.374664141464968, 2.938163982698783)
_TAIL_DENOMINATOR = (7.784695709041462e-3, 0.3224671290700398, 2.445134137142996,
                     3.754408661907416, 1.0)
# fmt: on


class Noise(Record):
    """A stream of white Gaussian noise."""

    standard_deviation: float
    counter: Annotated[int, Stored(np.uint64)]  # the state of SplitMix64
    next_draw: float = math.nan  # made a tick early, so that the tick need not wait for it


def seed_noise(standard_deviation: float, seed: int, stream: str = "") -> Noise:
    """Returns the noise with this seed and name.

    Streams of one seed are independent. They go by name, so that adding a sensor changes the noise
    of no other.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(stream.encode()))
    counter = sequence.generate_state(1, np.uint64)[0]
    return Noise(standard_deviation=standard_deviation, counter=counter)


@helper
def _draw_uniform(noise: Noise) -> float:
    """Returns a number between 0 and 1, both excluded. The constants are those of SplitMix64."""
    bits = np.uint64(noise.counter) + np.uint64(0x9E3779B97F4A7C15)
    noise.counter = bits  # type: ignore[assignment]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    top_52_bits = np.int64(bits >> np.uint64(12))
    return (float(top_52_bits) + 0.5) * 2.0**-52


@helper
def normal_quantile(probability: float) -> float:
    """Returns the inverse of the standard normal distribution, to a relative error of 1.2e-9."""
    q = probability - 0.5
    if abs(q) < 0.5 - _TAIL_PROBABILITY:
        return q * polynomial(_CENTRE_NUMERATOR, q * q) / polynomial(_CENTRE_DENOMINATOR, q * q)
    r = math.sqrt(-2.0 * math.log(min(probability, 1.0 - probability)))
    return math.copysign(polynomial(_TAIL_NUMERATOR, r) / polynomial(_TAIL_DENOMINATOR, r), q)


@helper
def draw_noise(noise: Noise) -> float:
    """Returns the next sample, by inverse transform sampling.

    Unlike a rejection method, or one that makes pairs, that costs nearly every tick the same.
    """
    sample = math.nan
    while math.isnan(sample):  # twice on the first tick
        sample = noise.next_draw
        noise.next_draw = normal_quantile(_draw_uniform(noise))
    return noise.standard_deviation * sample


@helper
def quantise(value: float, resolution: float) -> float:
    """Rounds to a multiple of the resolution. A resolution of 0 leaves the value as it is."""
    if resolution > 0.0:
        return float(np.rint(value / resolution)) * resolution
    return value


@helper
def flush_to_zero(value: float) -> float:
    """Ends a decay before it reaches the subnormal numbers, with which arithmetic is slow."""
    return 0.0 if abs(value) < _NEGLIGIBLE else value
