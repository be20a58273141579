"""Finds that a position wraps around, as an angle within one turn or a counter that overflows does."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

_USUAL = (2 * math.pi, 360.0, *(2.0**bits for bits in range(8, 65)))
_BESIDE = 5  # steps on each side of a jump, which tell how fast it moved there


def wrap_of(position: ArrayLike) -> float | None:
    """The modulus, in the position's unit, or None if it does not wrap.

    A wrap is a jump of one sample from one end of the range to the other, that the motion runs on through: a square
    wave, a step and an outlier are none. A modulus near 2π, 360 or a power of two is given as exactly that.
    """
    values = np.asarray(position, dtype=np.float64)
    values = values[np.isfinite(values)]
    if len(values) < 4 * _BESIDE:
        return None
    steps, span = np.diff(values), float(np.ptp(values))
    jumps = np.abs(steps) > 0.6 * span
    if (
        not jumps.any()
        or jumps.mean() > 0.4
        or not _more_than_two_levels(values, steps[~jumps], span)
    ):
        return None
    at = np.flatnonzero(jumps)
    beside = np.pad(np.where(jumps, np.nan, steps), _BESIDE, constant_values=np.nan)
    beside = np.lib.stride_tricks.sliding_window_view(beside, 2 * _BESIDE + 1)[at]
    known = np.isfinite(beside)
    motion = np.nansum(beside, axis=1) / np.maximum(known.sum(axis=1), 1)
    sizes = np.abs(steps[at] - motion)
    modulus = float(np.median(sizes))
    roughness = float(np.sqrt(np.sum((beside - motion[:, None])[known] ** 2) / max(known.sum(), 1)))
    finest = float(np.min(np.abs(steps[steps != 0])))
    slack = 4 * roughness + min(finest, 0.02 * span) + 1e-6 * span
    alike = np.mean(np.abs(sizes - modulus) <= slack) > 0.8
    if not alike or modulus < span - slack or slack > 0.3 * modulus:
        return None
    usual = min(_USUAL, key=lambda each: abs(each - modulus))
    return usual if abs(usual - modulus) <= min(slack, 0.01 * modulus) else modulus


def _more_than_two_levels(
    values: NDArray[np.float64], steps: NDArray[np.float64], span: float
) -> bool:
    """Or else it rests astride the seam of a usual modulus, which two levels would hardly match."""
    if np.mean(np.abs(values - (values.min() + span / 2)) < 0.45 * span) > 0.02:
        return True
    noise = float(np.std(steps))
    return noise > 0 and any(0 <= usual - span <= max(noise, 0.001 * usual) for usual in _USUAL)
