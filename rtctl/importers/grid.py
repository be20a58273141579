"""Samples with time stamps, put on an even grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.importers.table import Sheet, Values

_LONGEST_GAP = 20  # samples that may be filled in
_FEW = 0.02  # of the stamps repeat: a variable-step solver's events, not a coarse clock


class Grid(NamedTuple):
    start: float
    step: float
    columns: list[Values]


def on_grid(sheet: Sheet, stamps: Values, columns: list[Values], first_row: int = 0) -> Grid:
    """The first column is the position."""
    if (np.diff(stamps) <= 0).all() and stamps[-1] < stamps[0]:
        sheet.note("the newest row comes first, so the rows are reversed")
        stamps, columns = stamps[::-1], [values[::-1] for values in columns]
    time, count = stamps - stamps[0], np.arange(len(stamps))
    if step := rounded_step(time):
        sheet.note("the times have so few digits that they repeat; the samples are taken as even")
        return Grid(float(stamps[0] + np.median(time - step * count)), step, columns)
    slope, intercept = _line(count, time)
    intervals = np.diff(time)
    if not slope > 0 or intervals.min() < -slope or not intervals.any():
        at, other = first_row + int(intervals.argmin()) + 2, sheet.choices.flag("time")
        raise sheet.error(
            f"the time does not rise at sample {at}: cut the record there, or name the time with {other}"
        )
    deviation = np.abs(time - intercept - slope * count).max() / slope
    if deviation < 0.01:
        return Grid(float(stamps[0] + intercept), float(slope), columns)
    step = float(time[-1] / count[-1])
    if intervals.max() > _LONGEST_GAP * min(step, slope) and (intervals <= 0).mean() < 0.5:
        at, steps = first_row + int(intervals.argmax()) + 2, intervals.max() / np.median(intervals)
        raise sheet.error(
            f"the time jumps by {steps:.0f} steps at sample {at}: cut the record there"
        )
    if really_uneven(time, columns[0]):
        sheet.note(f"the samples are uneven, by up to {deviation:.3g} steps, and are interpolated")
        return Grid(
            float(stamps[0]), step, [np.interp(count * step, time, values) for values in columns]
        )
    if deviation > _LONGEST_GAP:
        mend = f"only if the samples themselves are even, give {sheet.choices.flag('rate')}"
        raise sheet.error(f"the time stamps are too uneven to use: {mend}")
    sheet.note(
        f"the time stamps jitter by up to {deviation:.3g} steps; the samples are taken as even"
    )
    return Grid(float(stamps[0] + intercept), float(slope), columns)


def _line(x: NDArray[np.int64], y: Values) -> tuple[float, float]:
    """Slope and intercept by least squares, in a tenth of polyfit's time."""
    centred = x - x.mean()
    slope = float(centred @ y / (centred @ centred))
    return slope, float(y.mean() - slope * x.mean())


def breaks(time: Values) -> NDArray[np.bool_]:
    """For each interval, whether the record pauses or starts again there."""
    intervals = np.diff(time)
    # Stamps that repeat or come in bursts have long intervals too, but many.
    distinct = np.abs(intervals[intervals != 0])
    usual = np.quantile(distinct, 0.99, method="lower") if len(distinct) > _LONGEST_GAP else np.inf
    return np.asarray(np.abs(intervals) > _LONGEST_GAP * usual)


def usual_step(time: Values) -> float:
    """The mean, without the breaks."""
    skipped = np.diff(time)[breaks(time)]
    return float(abs(time[-1] - time[0] - skipped.sum())) / max(len(time) - 1 - len(skipped), 1)


def rounded_step(time: Values) -> float | None:
    """The step of even samples whose stamps are rounded so far that they repeat. The stamps change on a line."""
    intervals = np.diff(time)
    changes = np.flatnonzero(intervals)
    if len(changes) < 2 or intervals.min() < 0 or len(changes) == len(intervals):
        return None
    middles = time[changes] + 0.5 * intervals[changes]
    slope, intercept = _line(changes, middles)
    # Nothing bounds the stamps before the first change and after the last, except that they must not change again.
    ends = max(
        (changes[0] - 1) * slope / intervals[changes[0]],
        (len(time) - 3 - changes[-1]) * slope / intervals[changes[-1]],
    )
    on_line = np.abs(middles - intercept - slope * changes).max() <= 0.75 * slope
    return float(slope) if on_line and ends <= 1.05 else None


def really_uneven(time: Values, position: Values) -> bool:
    """Either the samples are uneven or only their stamps are. The reading that makes the motion smoother is right."""
    intervals, count = np.diff(time), np.arange(len(time))
    if len(time) < 4 or intervals.min() < 0 or (intervals == 0).mean() > _FEW:
        return False
    slope, intercept = _line(count, time)
    deviation = np.abs(time - intercept - slope * count).max() / slope
    distinct = np.r_[True, intervals > 0]
    smoother = _kinks(time[distinct], position[distinct]) < _kinks(
        np.asarray(count * slope), position
    )
    return bool(deviation > 3 or (deviation >= 0.01 and smoother))


def _kinks(time: Values, values: Values) -> float:
    """How far each sample lies from the line through its neighbours, scaled so that noise counts alike."""
    share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    off = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
    return float(np.mean(off**2 / (1 + share**2 + (1 - share) ** 2)))
