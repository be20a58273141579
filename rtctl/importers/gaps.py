"""Interpolates the few samples that a logger failed to read, so that the rest keep their places."""

import numpy as np
from numpy.typing import NDArray

from rtctl.numerics.arrays import Mask, Values

# Both are empirical: within them, straight lines across the gaps do not move a fit.
_MAX_MISSING_FRACTION = 0.02  # of the rows
_MAX_GAP = 5  # rows


def find_short_gaps(missing: Mask) -> NDArray[np.intp]:
    """Returns the missing rows between the first and the last row that has a value.

    Returns no rows if too many are missing, or if one gap is too long.
    """
    no_rows = np.empty(0, np.intp)
    if missing.all() or not missing.any():
        return no_rows
    valid = np.flatnonzero(~missing)
    rows: NDArray[np.intp] = valid[0] + np.flatnonzero(missing[valid[0] : valid[-1]])
    longest_gap = np.diff(valid).max(initial=0) - 1
    if len(rows) > _MAX_MISSING_FRACTION * len(missing) or longest_gap > _MAX_GAP:
        return no_rows
    return rows


def interpolate_gaps(values: Values, rows: NDArray[np.intp]) -> Values:
    """Returns a copy, linearly interpolated in those of `rows` that are NaN between two values.

    Across a jump of over half the range, the last value is held instead: a line would hide the
    wrap of an angle or a counter.
    """
    valid = np.flatnonzero(~np.isnan(values))
    rows = rows[np.isnan(values[rows]) & (valid[0] < rows) & (rows < valid[-1])]
    next_valid = np.searchsorted(valid, rows)
    before = values[valid[next_valid - 1]]
    after = values[valid[next_valid]]
    filled = values.copy()
    with np.errstate(all="ignore"):  # an infinite value is refused later
        is_jump = np.abs(after - before) > 0.5 * np.ptp(values[valid])
        filled[rows] = np.where(is_jump, before, np.interp(rows, valid, values[valid]))
    return filled
