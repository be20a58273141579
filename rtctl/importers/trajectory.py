"""A column of a record as a path to play. A gap or a guess that a fit could bear would move the rig, and is refused."""

import math
from contextlib import suppress

import numpy as np

from rtctl.importers.grid import rounded_step
from rtctl.importers.table import RawColumn, Sheet, Unusable, Values, listed
from rtctl.importers.timing import Timing


def refuse_guesses(sheet: Sheet, column: RawColumn) -> None:
    """Raises if the reader has left out one of the column's rows, or a factor or an offset that the file states."""
    if column.lost_rows:
        raise sheet.error(column.lost_rows[0])
    if column.given_unit:
        return
    if column.said_factors:
        raise sheet.factor_doubt(column)
    for name, offset in column.said_offsets.items():
        flag = sheet.choices.unit_flag(sheet.handle(column), column.unit or "UNIT")
        raise sheet.error(
            f"{sheet.label(column)} has a stated {name} of {offset:g}: "
            f'give {flag} to take the rows as they stand, and the key "offset" if it is still to be added'
        )


def read_trajectory(
    sheet: Sheet, timing: Timing, column: RawColumn, period: float | None
) -> tuple[Values, Values]:
    """Returns the time in s since the record's first row, and the values in the column's unit.

    A column that begins later than the record holds its first value until then.
    """
    values = sheet.padded(column)
    refuse_guesses(sheet, column)
    present = np.flatnonzero(~np.isnan(values))
    sheet.note_empty_rows(column)
    if period:
        _note_unused_time(sheet, timing, column, period)
    clock = None if period else timing.column_of(column)
    if clock is None or clock is column:
        step = period or timing.stated_step(column)
        if not step:
            raise sheet.error(
                'gives no time: name its column with the key "time", or give the "period" of its rows'
            )
        if column.blank_line:
            raise sheet.error(
                f"line {column.blank_line} is blank, and may stand for a row: fill it in, or remove it"
            )
        starts = [other.start for other in sheet.channels if other.step]
        delay = column.start - min(starts) if column.step and not period else 0.0
        time = delay + step * np.arange(len(values))
    else:
        time = _time_since_first_row(sheet, timing, clock, column)
    values = values[: present[-1] + 1].copy()
    values[: present[0]] = values[present[0]]
    time = time[: len(values)]
    if time[0] > 0:
        time = np.r_[0.0, time]
        values = np.r_[values[0], values]
    return time, values


def _note_unused_time(sheet: Sheet, timing: Timing, column: RawColumn, period: float) -> None:
    clocks = [
        sheet.label(other)
        for other in sheet.channels
        if other is not column and timing.is_time(other)
    ]
    steps = [column.step] if column.step else list(column.said_steps.values())
    instead = f'is not used, since the key "period" puts the rows {period:g} s apart'
    if clocks:
        sheet.note(f"the time ({listed(clocks)}) {instead}")
    elif steps and not any(math.isclose(step, period, rel_tol=1e-3) for step in steps):
        sheet.note(f"its stated step of {steps[0]:g} s {instead}")


def _time_since_first_row(
    sheet: Sheet, timing: Timing, clock: RawColumn, column: RawColumn
) -> Values:
    """Ends at the last row that has both a time and a value."""
    time = timing.seconds(clock)
    if len(time) != column.rows:
        raise sheet.error(
            f"{sheet.label(column)} and {sheet.label(clock)} differ in length: choose another time"
        )
    timed = np.flatnonzero(~np.isnan(time))
    if timed[0]:
        raise sheet.error(
            f"sample 1 has no time ({sheet.label(clock)}): fill it in, or remove that row"
        )
    timeless = np.flatnonzero(~np.isnan(np.asarray(column.loaded)[timed[-1] + 1 :]))
    if timeless.size:
        sample = timed[-1] + timeless[0] + 2
        raise sheet.error(
            f"sample {sample} has no time ({sheet.label(clock)}): fill it in, or remove that row"
        )
    time = time[: np.flatnonzero(~np.isnan(np.asarray(column.loaded)))[-1] + 1]
    if (np.diff(time) <= 0).any():
        raise sheet.error(_why_time_does_not_rise(time, np.asarray(column.loaded)[: len(time)]))
    origin = _origin(sheet, timing, clock, time)
    if origin and not clock.dated:
        sheet.note(f"its first row, at {origin:g} s, is played at time 0")
    return time - origin


def _why_time_does_not_rise(time: Values, values: Values) -> str:
    """The finding and its remedy. A `period` suits only rounded times: it would move or reverse any other rows."""
    intervals = np.diff(time)
    if (intervals < 0).any():
        finding = f"the time does not rise at sample {np.argmax(intervals < 0) + 2}"
        if (intervals <= 0).all():
            return f"{finding}, since the newest row comes first: reverse the order of the rows"
        return f"{finding}, but falls: correct that time, sort the rows by time, or cut the table there"
    row = int(np.argmax(intervals == 0)) + 1
    finding = f"the time does not rise at sample {row + 1}"
    if not intervals.any():
        return f'{finding}, nor anywhere: fill it in, name another with the key "time", or give the rows\' "period"'
    if values[row] == values[row - 1]:
        remedy = "which repeats the row before it: remove it"
    else:
        remedy = (
            "where the value steps: give that row a later time, by as long as the step may take"
        )
    is_staircase = not np.diff(values)[intervals > 0].any()
    if is_staircase:
        return f'{finding}, {remedy}; or keep the last row of each time, and give "interpolation: hold"'
    if step := rounded_step(time - time[0]):
        return f'{finding}, {remedy}; or, if the rows are even and their times rounded, give "period: {step:.6g} s"'
    return f"{finding}, {remedy}"


def _origin(sheet: Sheet, timing: Timing, clock: RawColumn, time: Values) -> float:
    """The earliest of the record's times that run while `clock` does, so that its signals stay in step."""
    origin = float(time[0])
    if sheet.choices.time is not None or not any(
        timing.is_time(other) for other in sheet.channels if other is not clock
    ):
        return origin
    for signal in sheet.channels:
        if signal.filler or not signal.rows or timing.is_time(signal):
            continue
        other = timing.column_of(signal)
        if other is None or other.dated != clock.dated:
            continue
        with suppress(Unusable):  # then its signal cannot be played either
            stamps = timing.seconds(other)
            if np.nanmax(stamps) >= time[0]:
                origin = min(origin, float(np.nanmin(stamps)))
    return origin
