"""Detects that a position wraps around, as an angle within one turn or a counter does.

A wrap is a jump of one sample from one end of the range to the other, through which the motion runs
on. A square wave, a step and an outlier are not wraps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtctl.numerics.arrays import Mask, Values

_USUAL_MODULI = (2 * math.pi, 360.0, *(2.0**bits for bits in range(8, 65)))

# These are empirical. The span is the range of the values.
_NEIGHBOURS = 5  # changes on each side of a jump, which give the speed there
_MIN_SAMPLES = 4 * _NEIGHBOURS
_MIN_JUMP = 0.6  # of the span
_MAX_JUMP_FRACTION = 0.4  # of the samples
_TOLERATED_DEVIATIONS = 4  # of the speed around the jumps
_MAX_RESOLUTION = 0.02  # of the span
_ROUNDING = 1e-6  # of the span
_MIN_AGREEING_FRACTION = 0.8  # of the jumps
_MAX_TOLERANCE = 0.3  # of the modulus
_MAX_SNAP = 0.01  # of the modulus, by which it is moved to a usual one
_INTERIOR = 0.45  # of the span, to either side of its middle
_MIN_INTERIOR_FRACTION = 0.02  # of the samples
_SEAM_TOLERANCE = 0.001  # of a usual modulus


def find_wrap_modulus(position: ArrayLike) -> float | None:
    """Returns the modulus in the position's unit, or None if the position does not wrap.

    A modulus near 2π, 360 or a power of two is returned as exactly that.
    """
    values = np.asarray(position, dtype=np.float64)
    values = values[np.isfinite(values)]
    if len(values) < _MIN_SAMPLES:
        return None
    changes = np.diff(values)
    span = float(np.ptp(values))
    is_jump = np.abs(changes) > _MIN_JUMP * span
    if not is_jump.any() or is_jump.mean() > _MAX_JUMP_FRACTION:
        return None
    if not _passes_through_range(values, span) and not _rests_on_seam(changes[~is_jump], span):
        return None

    motion = _motion_around_jumps(changes, is_jump)
    jump_sizes = np.abs(changes[is_jump] - motion.speeds)
    modulus = float(np.median(jump_sizes))
    resolution = min(float(np.min(np.abs(changes[changes != 0]))), _MAX_RESOLUTION * span)
    tolerance = _TOLERATED_DEVIATIONS * motion.deviation + resolution + _ROUNDING * span
    jumps_agree = np.mean(np.abs(jump_sizes - modulus) <= tolerance) > _MIN_AGREEING_FRACTION
    if not jumps_agree or modulus < span - tolerance or tolerance > _MAX_TOLERANCE * modulus:
        return None
    nearest = min(_USUAL_MODULI, key=lambda usual: abs(usual - modulus))
    if abs(nearest - modulus) <= min(tolerance, _MAX_SNAP * modulus):
        return nearest
    return modulus


class _Motion(NamedTuple):
    speeds: Values  # the mean change in a sample, around each jump
    deviation: float  # of the changes from those means


def _motion_around_jumps(changes: Values, is_jump: Mask) -> _Motion:
    padded = np.pad(np.where(is_jump, np.nan, changes), _NEIGHBOURS, constant_values=np.nan)
    neighbours = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1)[is_jump]
    known = np.isfinite(neighbours)
    speeds = np.nansum(neighbours, axis=1) / np.maximum(known.sum(axis=1), 1)
    scatter = (neighbours - speeds[:, None])[known]
    return _Motion(speeds, float(np.sqrt(np.sum(scatter**2) / max(known.sum(), 1))))


def _passes_through_range(values: Values, span: float) -> bool:
    """Tells whether the values lie between the two ends too, as those of a square wave do not."""
    interior = np.abs(values - (values.min() + span / 2)) < _INTERIOR * span
    return bool(np.mean(interior) > _MIN_INTERIOR_FRACTION)


def _rests_on_seam(small_changes: Values, span: float) -> bool:
    """Tells whether two noisy levels lie a usual modulus apart, which is unlikely by chance."""
    noise = float(np.std(small_changes))
    if not noise > 0:
        return False
    return any(0 <= usual - span <= max(noise, _SEAM_TOLERANCE * usual) for usual in _USUAL_MODULI)
