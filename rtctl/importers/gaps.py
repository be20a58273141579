"""Bridges the few samples that a logger could not read, so that the others keep their places."""

import numpy as np
from numpy.typing import NDArray

# Both are empirical: within them, straight lines across the gaps do not move a fit.
_LARGEST_SHARE = 0.02  # of the rows
_LONGEST_RUN = 5  # rows


def short_gaps(missing: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The missing rows between the first and the last that were read. None if they are too many, or too long a run."""
    if missing.all() or not missing.any():
        return np.empty(0, np.intp)
    read = np.flatnonzero(~missing)
    rows: NDArray[np.intp] = read[0] + np.flatnonzero(missing[read[0] : read[-1]])
    if len(rows) > _LARGEST_SHARE * len(missing) or np.diff(read).max(initial=0) > _LONGEST_RUN + 1:
        return np.empty(0, np.intp)
    return rows


def bridged(values: NDArray[np.float64], rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """Interpolated in those rows, where they lie between two values.

    Across a leap of over half the range the last value is held: a line would hide the wrap of an angle or a counter.
    """
    read = np.flatnonzero(~np.isnan(values))
    rows = rows[np.isnan(values[rows]) & (read[0] < rows) & (rows < read[-1])]
    following = np.searchsorted(read, rows)
    before = values[read[following - 1]]
    filled = values.copy()
    with np.errstate(all="ignore"):  # an infinite value is refused later
        leaps = np.abs(values[read[following]] - before) > 0.5 * np.ptp(values[read])
        filled[rows] = np.where(leaps, before, np.interp(rows, read, values[read]))
    return filled
