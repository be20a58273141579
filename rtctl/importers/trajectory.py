"""Reads a column of a record as a trajectory, for a table signal to play on the rig.

This is stricter than `sampling`: a gap or a guess that a fit would tolerate would move the rig
here, and is refused.
"""

import math
from contextlib import suppress

import numpy as np

from rtctl.importers.errors import Defect
from rtctl.importers.grid import step_of_rounded_stamps
from rtctl.importers.sheet import RawColumn, Sheet, UnusableColumnError, format_names
from rtctl.importers.timing import Timing
from rtctl.numerics.arrays import Values

_SAME_STEP_TOLERANCE = 1e-3  # relative (empirical)


def refuse_guesses(sheet: Sheet, column: RawColumn) -> None:
    """Raises if a row of the column was left out or filled in, or if its scale is in doubt.

    It is in doubt if the file states a factor or an offset, and the user gave no unit.
    """
    if column.lost_rows:
        raise sheet.error(column.lost_rows[0])
    if column.given_unit:
        return
    if column.stated_factors:
        raise sheet.stated_factor_error(column)
    if column.stated_offsets:
        name, offset = next(iter(column.stated_offsets.items()))
        flag = sheet.choices.unit_flag(sheet.selector(column), column.unit or "UNIT")
        raise sheet.error(
            f"{sheet.label(column)} has a stated {name} of {offset:g}: "
            f"give {flag} to take the rows as they stand, "
            'and the key "offset" if it is still to be added'
        )


def read_trajectory(
    sheet: Sheet, timing: Timing, column: RawColumn, period: float | None
) -> tuple[Values, Values]:
    """Returns the time in s since the record's first row, and the values in the column's unit.

    A `period`, in s, replaces the record's time. A column that begins later than the record holds
    its first value until then.
    """
    values = sheet.checked_values(column)
    refuse_guesses(sheet, column)
    sheet.note_empty_rows(column)
    if period:
        _note_unused_time(sheet, timing, column, period)
        clock = None
    else:
        clock = timing.time_column_of(column)
    if clock is None or clock is column:
        time = _time_from_step(sheet, timing, column, period)
    else:
        time = _time_from_clock(sheet, timing, clock, column)

    present = np.flatnonzero(~np.isnan(values))
    values = values[: present[-1] + 1].copy()
    values[: present[0]] = values[present[0]]
    time = time[: len(values)]
    if time[0] > 0:
        time = np.r_[0.0, time]
        values = np.r_[values[0], values]
    return time, values


def _note_unused_time(sheet: Sheet, timing: Timing, column: RawColumn, period: float) -> None:
    clocks = [other for other in sheet.columns if other is not column and timing.is_time(other)]
    steps = [column.step] if column.step else list(column.stated_steps.values())
    agrees = any(math.isclose(step, period, rel_tol=_SAME_STEP_TOLERANCE) for step in steps)
    reason = f'is not used, since the key "period" puts the rows {period:g} s apart'
    if clocks:
        sheet.note(f"the time ({format_names(list(map(sheet.label, clocks)))}) {reason}")
    elif steps and not agrees:
        sheet.note(f"its stated step of {steps[0]:g} s {reason}")


def _time_from_step(
    sheet: Sheet, timing: Timing, column: RawColumn, period: float | None
) -> Values:
    """Returns each row's time, from the user's period or else from the file's stated step."""
    step = period or timing.stated_step(column)
    if not step:
        raise sheet.error(
            'gives no time: name its column with the key "time", or give the "period" of its rows',
            cause=Defect.NO_TIME,
        )
    if column.blank_line:
        raise sheet.error(
            f"line {column.blank_line} is blank, and may stand for a row: fill it in, or remove it"
        )
    delay = 0.0
    if column.step and not period:
        delay = column.start - min(other.start for other in sheet.columns if other.step)
    return np.asarray(delay + step * np.arange(column.rows))


def _time_from_clock(sheet: Sheet, timing: Timing, clock: RawColumn, column: RawColumn) -> Values:
    """Returns each row's time, up to the column's last value. Raises unless it always rises."""
    time = timing.seconds(clock)
    if len(time) != column.rows:
        raise sheet.error(
            f"{sheet.label(column)} and {sheet.label(clock)} differ in length: choose another time"
        )
    rows_with_time = np.flatnonzero(~np.isnan(time))
    rows_with_value = np.flatnonzero(~np.isnan(column.values))
    finding = f"has no time ({sheet.label(clock)}): fill it in, or remove that row"
    if rows_with_time[0] != 0:
        raise sheet.error(f"sample 1 {finding}")
    rows_after_time = rows_with_value[rows_with_value > rows_with_time[-1]]
    if rows_after_time.size:
        raise sheet.error(f"sample {rows_after_time[0] + 1} {finding}")
    end = rows_with_value[-1] + 1
    time = time[:end]
    if (np.diff(time) <= 0).any():
        raise sheet.error(_explain_time_not_rising(time, column.values[:end]))
    origin = _find_origin(sheet, timing, clock, float(time[0]))
    if origin and not clock.is_time_of_day:
        sheet.note(f"its first row, at {origin:g} s, is played at time 0")
    return time - origin


def _explain_time_not_rising(time: Values, values: Values) -> str:
    """Returns the finding and its remedy.

    It recommends a `period` only for rounded times: that would move or reverse any other rows.
    """
    intervals = np.diff(time)
    if (intervals < 0).any():
        finding = f"the time does not rise at sample {np.argmax(intervals < 0) + 2}"
        if (intervals <= 0).all():
            return f"{finding}, since the newest row comes first: reverse the order of the rows"
        return (
            f"{finding}, but falls: "
            "correct that time, sort the rows by time, or cut the table there"
        )
    row = int(np.argmax(intervals == 0)) + 1
    finding = f"the time does not rise at sample {row + 1}"
    if not intervals.any():
        return (
            f"{finding}, nor anywhere: "
            'fill it in, name another with the key "time", or give the rows\' "period"'
        )
    if values[row] == values[row - 1]:
        message = f"{finding}, which repeats the row before it: remove it"
    else:
        message = (
            f"{finding}, where the value steps: "
            "give that row a later time, by as long as the step may take"
        )
    is_staircase = not np.diff(values)[intervals > 0].any()
    if is_staircase:
        return f'{message}; or keep the last row of each time, and give "interpolation: hold"'
    step = step_of_rounded_stamps(time - time[0])
    if step:
        return (
            f"{message}; or, if the rows are even and their times rounded, "
            f'give "period: {step:.6g} s"'
        )
    return message


def _find_origin(sheet: Sheet, timing: Timing, clock: RawColumn, start: float) -> float:
    """Returns the earliest start of the record's times that still run at `clock`'s `start`.

    Signals of one record that have different clocks then stay in step when played together.
    """
    has_other_times = any(timing.is_time(other) for other in sheet.columns if other is not clock)
    if sheet.choices.time is not None or not has_other_times:
        return start
    origin = start
    for signal in sheet.columns:
        if signal.is_filler or not signal.rows or timing.is_time(signal):
            continue
        other_clock = timing.time_column_of(signal)
        if other_clock is None or other_clock.is_time_of_day != clock.is_time_of_day:
            continue
        with suppress(UnusableColumnError):  # then its signal cannot be played either
            stamps = timing.seconds(other_clock)
            if np.nanmax(stamps) >= start:
                origin = min(origin, float(np.nanmin(stamps)))
    return origin
