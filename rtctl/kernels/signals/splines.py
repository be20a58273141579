"""Cubic splines through a table's rows. Each cubic is given by its second derivative at both ends.

The monotone spline is the not-a-knot spline with Hyman's filter (1983) on its slopes. A cubic stays
between its two rows if the slope at each end lies between 0 and 3 times that of its chord. The
filter is applied only where the rows rest, step or turn a corner. Where they follow a smooth path
it would flatten the peaks, so the spline stays as it is there.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtctl.numerics.arrays import Mask, Values

_MAX_SLOPE_RATIO = 3.0  # to the chord's slope
# The second difference of the curvature, over the curvature, from which a path counts as rough.
# A sine of 7 rows a period has 0.75, and a corner has 1 or more.
_ROUGHNESS_THRESHOLD = 0.8
_ROUGHNESS_REACH = 3  # intervals to either side of a rough row
_MIN_SMOOTH_ROWS = 7  # fewer rows are waypoints, and show no smooth path (empirical)


def spline_curvature(time: Values, values: Values) -> Values:
    """Returns the second derivative of the not-a-knot spline at each row."""
    from scipy.interpolate import CubicSpline  # slow to import

    if len(time) < 3:
        return np.zeros(len(time))
    return np.array(CubicSpline(time, values)(time, 2))


def monotone_curvature(time: Values, values: Values) -> Values:
    """Returns the second derivative at both ends of the cubic after each row: shape (rows, 2)."""
    ends = np.zeros((len(time), 2))
    if len(time) < 3:
        return ends
    curvature = spline_curvature(time, values)
    steps = np.diff(time)
    chords = np.diff(values) / steps
    start_slopes = chords - steps * (2 * curvature[:-1] + curvature[1:]) / 6
    final_slope = chords[-1] + steps[-1] * (curvature[-2] + 2 * curvature[-1]) / 6
    slopes = np.r_[start_slopes, final_slope]

    filtered = np.flatnonzero(_is_near_rest(chords) | _is_rough(steps, curvature))
    limits = _MAX_SLOPE_RATIO * chords[filtered]
    for rows in (filtered, filtered + 1):
        slopes[rows] = np.clip(slopes[rows], np.minimum(limits, 0), np.maximum(limits, 0))

    ends[:-1, 0] = (6 * chords - 4 * slopes[:-1] - 2 * slopes[1:]) / steps
    ends[:-1, 1] = (2 * slopes[:-1] + 4 * slopes[1:] - 6 * chords) / steps
    return ends


def _is_near_rest(chords: Values) -> Mask:
    """Returns for each interval whether it is part of a rest, or next to one.

    One flat interval inside the table is no rest: two equal rows may lie astride a smooth peak.
    """
    flat = np.r_[True, chords == 0, True]
    resting = np.pad(flat[1:-1] & (flat[:-2] | flat[2:]), 1)
    return np.asarray(resting[:-2] | resting[1:-1] | resting[2:])


def _is_rough(steps: Values, curvature: Values) -> Mask:
    """Returns for each interval whether the curvature jumps or oscillates within two rows of it.

    One row is too short a reach: the not-a-knot ends hide a corner at the second row, and a
    corner's filtered slope can make the next cubic overshoot.
    """
    if len(curvature) < _MIN_SMOOTH_ROWS:
        return np.ones(len(steps), bool)
    before = curvature[:-2]
    after = curvature[2:]
    interpolated = (before * steps[1:] + after * steps[:-1]) / (steps[:-1] + steps[1:])
    size = np.max(np.abs([before, curvature[1:-1], after]), axis=0)
    is_rough_row = 2 * np.abs(curvature[1:-1] - interpolated) >= _ROUGHNESS_THRESHOLD * size
    padded = np.pad(is_rough_row, _ROUGHNESS_REACH)
    return np.asarray(sliding_window_view(padded, 2 * _ROUGHNESS_REACH).any(axis=1))
