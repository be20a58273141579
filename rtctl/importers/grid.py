"""Puts samples with time stamps on an even time grid, for fits that need a constant step.

Deviations are measured in steps, from the least-squares line through the stamps. The thresholds
are empirical.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.importers.errors import Defect
from rtctl.importers.sheet import Sheet
from rtctl.numerics.arrays import Mask, Values

_NEGLIGIBLE_DEVIATION = 0.01  # steps
_MAX_JITTER = 3  # steps: beyond this, the samples themselves are uneven
_MAX_GAP = 20  # samples that may be filled in
# Up to this fraction, repeated stamps are a variable-step solver's events, and not a coarse clock.
_MAX_REPEATED_FRACTION = 0.02
_USUAL_INTERVAL_QUANTILE = 0.99
# For stamps that were rounded: how far from its line one may change, in steps, and how long the
# first and the last may last, relative to the others.
_MAX_CHANGE_DEVIATION = 0.75
_MAX_END_DURATION = 1.05


class Grid(NamedTuple):
    """Columns whose row k is at the time `start + k * step`, in s."""

    start: float
    step: float
    columns: list[Values]


class _Line(NamedTuple):
    slope: float
    intercept: float

    def max_deviation(self, x: NDArray[np.int64], y: Values) -> float:
        """Returns the largest distance of `y` from the line, in units of the slope."""
        return float(np.abs(y - self.intercept - self.slope * x).max() / self.slope)


def _fit_line(x: NDArray[np.int64], y: Values) -> _Line:
    """Fits a line by least squares, in a tenth of `numpy.polyfit`'s time."""
    centred = x - x.mean()
    slope = float(centred @ y / (centred @ centred))
    return _Line(slope, float(y.mean() - slope * x.mean()))


def put_on_grid(sheet: Sheet, stamps: Values, columns: list[Values], first_row: int = 0) -> Grid:
    """Returns the columns on an even grid: interpolated, or as they are if only the stamps jitter.

    `stamps` are in s. The first column is the position, which decides between the two.
    `first_row` is the number of the file's rows before these, for messages. Raises `SheetError`
    if the time runs backwards or jumps.
    """
    if (np.diff(stamps) <= 0).all() and stamps[-1] < stamps[0]:
        sheet.note("the newest row comes first, so the rows are reversed")
        stamps = stamps[::-1]
        columns = [values[::-1] for values in columns]
    time = stamps - stamps[0]
    rows = np.arange(len(stamps))
    step = step_of_rounded_stamps(time)
    if step:
        sheet.note("the times have so few digits that they repeat; the samples are taken as even")
        return Grid(float(stamps[0] + np.median(time - step * rows)), step, columns)

    line = _fit_line(rows, time)
    intervals = np.diff(time)
    if not line.slope > 0 or intervals.min() < -line.slope or not intervals.any():
        raise sheet.error(
            f"the time does not rise at sample {first_row + int(intervals.argmin()) + 2}: "
            f"cut the record there, or name the time with {sheet.choices.flag('time')}",
            cause=Defect.TIME_NOT_RISING,
        )
    taken_as_even = Grid(float(stamps[0] + line.intercept), line.slope, columns)
    deviation = line.max_deviation(rows, time)
    if deviation < _NEGLIGIBLE_DEVIATION:
        return taken_as_even

    step = float(time[-1] / rows[-1])
    comes_in_bursts = (intervals <= 0).mean() >= 0.5
    if intervals.max() > _MAX_GAP * min(step, line.slope) and not comes_in_bursts:
        raise sheet.error(
            f"the time jumps by {intervals.max() / np.median(intervals):.0f} steps "
            f"at sample {first_row + int(intervals.argmax()) + 2}: cut the record there"
        )
    if are_samples_uneven(time, columns[0]):
        sheet.note(f"the samples are uneven, by up to {deviation:.3g} steps, and are interpolated")
        interpolated = [np.interp(rows * step, time, values) for values in columns]
        return Grid(float(stamps[0]), step, interpolated)
    if deviation > _MAX_GAP:
        raise sheet.error(
            "the time stamps are too uneven to use: "
            f"only if the samples themselves are even, give {sheet.choices.flag('rate')}",
            cause=Defect.UNEVEN_TIME,
        )
    sheet.note(
        f"the time stamps jitter by up to {deviation:.3g} steps; the samples are taken as even"
    )
    return taken_as_even


def find_breaks(time: Values) -> Mask:
    """Returns, for each interval, whether the record pauses or starts again there."""
    intervals = np.abs(np.diff(time))
    nonzero = intervals[intervals != 0]
    if len(nonzero) <= _MAX_GAP:
        return np.zeros(len(intervals), dtype=bool)
    # Stamps that repeat or come in bursts have long intervals too, but many of them.
    usual = np.quantile(nonzero, _USUAL_INTERVAL_QUANTILE, method="lower")
    return np.asarray(intervals > _MAX_GAP * usual)


def mean_step_without_breaks(time: Values) -> float:
    """Returns the magnitude of the mean interval, leaving out those that `find_breaks` finds."""
    breaks = np.diff(time)[find_breaks(time)]
    duration = float(abs(time[-1] - time[0] - breaks.sum()))
    return duration / max(len(time) - 1 - len(breaks), 1)


def step_of_rounded_stamps(time: Values) -> float | None:
    """Returns the step of even samples whose stamps were rounded until they repeat, or None.

    Such a stamp changes where the true time passes halfway between two values, so those points lie
    on a line whose slope is the step.
    """
    intervals = np.diff(time)
    changes = np.flatnonzero(intervals)
    if len(changes) < 2 or intervals.min() < 0 or len(changes) == len(intervals):
        return None
    halfway = time[changes] + 0.5 * intervals[changes]
    line = _fit_line(changes, halfway)
    # The line does not bound the first and the last stamp, except that neither may last so long
    # that it should have changed again.
    first_duration = (changes[0] - 1) * line.slope / intervals[changes[0]]
    last_duration = (len(time) - 3 - changes[-1]) * line.slope / intervals[changes[-1]]
    is_on_line = line.max_deviation(changes, halfway) <= _MAX_CHANGE_DEVIATION
    if is_on_line and max(first_duration, last_duration) <= _MAX_END_DURATION:
        return line.slope
    return None


def are_samples_uneven(time: Values, position: Values) -> bool:
    """Returns whether the samples are uneven, rather than only their stamps.

    The reading that makes the motion smoother is taken to be right.
    """
    intervals = np.diff(time)
    if len(time) < 4 or intervals.min() < 0 or (intervals == 0).mean() > _MAX_REPEATED_FRACTION:
        return False
    rows = np.arange(len(time))
    line = _fit_line(rows, time)
    deviation = line.max_deviation(rows, time)
    if deviation > _MAX_JITTER:
        return True
    distinct = np.r_[True, intervals > 0]
    roughness_as_stamped = _roughness(time[distinct], position[distinct])
    roughness_if_even = _roughness(np.asarray(rows * line.slope), position)
    return deviation >= _NEGLIGIBLE_DEVIATION and roughness_as_stamped < roughness_if_even


def _roughness(time: Values, values: Values) -> float:
    """Returns the mean square distance of each sample from the line through its neighbours.

        w[k] = (t[k] - t[k-1]) / (t[k+1] - t[k-1])
        e[k] = y[k] - (1 - w[k]) y[k-1] - w[k] y[k+1]

    Each e^2 is divided by 1 + w^2 + (1 - w)^2, its variance for white noise of variance 1, so that
    noise counts alike whatever the spacing.
    """
    weight = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    residual = values[1:-1] - (1 - weight) * values[:-2] - weight * values[2:]
    return float(np.mean(residual**2 / (1 + weight**2 + (1 - weight) ** 2)))
