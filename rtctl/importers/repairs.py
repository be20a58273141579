"""Repairs what loggers leave in a file: a time in two columns, unused rows, and failed reads.

`read_record` applies this to each file, whatever its format. Every repair leaves a note.
"""

import re
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise

import numpy as np

from rtctl.errors import InputError
from rtctl.importers.gaps import find_short_gaps, interpolate_gaps
from rtctl.importers.sheet import RawColumn, Sheet
from rtctl.importers.timing import Timing

_SECONDS_TITLE = re.compile(r"(?i)(.*[._/ ])?(secs?|seconds)")
_SUBSECONDS_TITLE = re.compile(
    r"(?i)(?:.*[._/ ])?(?:(milli|micro|nano)(?:s|secs?|seconds)|([mun])(?:s|secs?))"
)
_PARTS_PER_SECOND = {"milli": 1e3, "m": 1e3, "micro": 1e6, "u": 1e6, "nano": 1e9, "n": 1e9}
_MIN_RISING_FRACTION = 0.9  # of the steps, for two columns to make one time (empirical)
_MIN_STAMPS = 3  # before trailing zeros, to show that the time rises


def repair_logger_artefacts(sheet: Sheet) -> None:
    """Makes the repairs in place, and marks the signals whose own gaps may be interpolated."""
    for column, next_column in pairwise(sheet.columns):
        _add_subseconds(sheet, column, next_column)
    timing = Timing(sheet)
    clock = timing.likeliest_time()
    if sheet.choices.time is not None:
        with suppress(InputError):  # it may be in another of the files
            clock = sheet.find(sheet.choices.time, "time")
    if clock and clock.rows:
        _drop_unused_rows(sheet, clock)
    _fill_failed_reads(sheet, clock)
    for column in sheet.columns:
        column.may_be_interpolated = column is not clock and not timing.is_time(column)


def _add_subseconds(sheet: Sheet, seconds: RawColumn, subseconds: RawColumn) -> None:
    """Joins whole seconds and nanoseconds or the like, as ROS and gettimeofday keep a time."""
    title = _SUBSECONDS_TITLE.fullmatch(subseconds.title)
    if not title or not (seconds.is_time_of_day or _SECONDS_TITLE.fullmatch(seconds.title)):
        return
    if not 1 < seconds.rows == subseconds.rows:
        return
    prefix = (title[1] or title[2]).lower()
    fraction = subseconds.values / _PARTS_PER_SECOND[prefix]
    if (seconds.values % 1).any() or not ((fraction >= 0) & (fraction < 1)).all():
        return
    time = seconds.values + fraction
    if (np.diff(time) > 0).mean() > _MIN_RISING_FRACTION:
        seconds.loaded = time
        seconds.is_time = True
        seconds.stated_unit = "s"
        sheet.note(
            f"{sheet.label(subseconds)} is added to {sheet.label(seconds)}, "
            "as the fraction of each second"
        )


def _drop_unused_rows(sheet: Sheet, clock: RawColumn) -> None:
    """Cuts off the end of arrays that were allocated longer than the run turned out.

    There, the time is 0, and each signal is 0 or keeps its last value.
    """
    time = clock.values
    unused_count = int((time[::-1] != 0).argmax())
    end = len(time) - unused_count
    stamps = time[:end][~np.isnan(time[:end])]
    if not unused_count or len(stamps) < _MIN_STAMPS:
        return
    if stamps[-1] <= 0 or (np.diff(stamps) < 0).any():
        return
    columns = [
        column
        for column in sheet.columns
        if column.rows == clock.rows
        and column.scope == clock.scope
        and column.time in (None, clock)
    ]
    all_zero = True
    for column in columns:
        tail = np.nan_to_num(column.values[end - 1 :])  # from the last used row
        if not np.isin(tail[1:], (0, tail[0])).all():
            return
        if tail[1:].any():
            all_zero = False
    for column in columns:
        column.loaded = column.values[:end]
        if not all_zero or unused_count == 1:  # it may be a real row with a mistyped time
            column.lost_rows.append(
                f"the time falls back to 0 at sample {end + 1}: correct it, or remove that row"
            )
    content = "hold only zeros, even for the time" if all_zero else "have a time of 0"
    sheet.note(f"the last {unused_count:,} rows {content}, and are left out")


def _fill_failed_reads(sheet: Sheet, clock: RawColumn | None) -> None:
    """Interpolates a few rows in which a logger wrote nan for every signal of a group."""
    by_scope: dict[tuple[str, ...], list[RawColumn]] = defaultdict(list)
    for column in sheet.columns:
        by_scope[column.scope].append(column)
    for columns in by_scope.values():
        # One signal tells whether any read failed. If none did, the others need not be parsed.
        signals = (column for column in reversed(columns) if column is not clock)
        probe = next(filter(_has_values, signals), None)
        if probe and np.isnan(probe.values).any():
            group = [column for column in columns if column.rows == probe.rows]
            _interpolate_failed_rows(sheet, list(filter(_has_values, group)), clock)


def _has_values(column: RawColumn) -> bool:
    return not np.isnan(column.values).all()


def _interpolate_failed_rows(
    sheet: Sheet, columns: list[RawColumn], clock: RawColumn | None
) -> None:
    if len(columns) < 2:
        return
    signals = [column for column in columns if column is not (clock or columns[0])]
    # A failed read may still have its time, unless there is only one signal.
    must_be_nan = signals if len(signals) > 1 else columns
    rows = find_short_gaps(np.all([np.isnan(column.values) for column in must_be_nan], axis=0))
    if not rows.size:
        return
    for column in columns:
        column.loaded = interpolate_gaps(column.values, rows)
        column.lost_rows.append(f"sample {rows[0] + 1} is nan: fill it in, or remove it")
    sheet.note(
        f"the rows that hold only nan are interpolated: {len(rows):,}, from sample {rows[0] + 1}"
    )
