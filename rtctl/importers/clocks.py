"""Times that a logger left in pieces, or never filled in."""

import re
from contextlib import suppress
from itertools import pairwise

import numpy as np

from rtctl.errors import InputError
from rtctl.importers.failed_reads import fill_failed_reads
from rtctl.importers.table import RawColumn, Sheet
from rtctl.importers.timing import Timing

_SECONDS = re.compile(r"(?i)(.*[._/ ])?(secs?|seconds)")
_FRACTION = re.compile(
    r"(?i)(?:.*[._/ ])?(?:(milli|micro|nano)(?:s|secs?|seconds)|([mun])(?:s|secs?))"
)
_PARTS = {"milli": 1e3, "m": 1e3, "micro": 1e6, "u": 1e6, "nano": 1e9, "n": 1e9}  # in a second


def complete_clocks(sheet: Sheet) -> None:
    for whole, part in pairwise(sheet.channels):
        _add_fraction(sheet, whole, part)
    timing = Timing(sheet)
    clock = timing.first_time()
    if sheet.choices.time is not None:
        with suppress(InputError):  # it may be in another of the files
            clock = sheet.find(sheet.choices.time, "time")
    if clock and clock.rows:
        _end_before_zeros(sheet, clock)
    fill_failed_reads(sheet, clock)
    for column in sheet.channels:
        column.may_be_bridged = column is not clock and not timing.is_time(column)


def _add_fraction(sheet: Sheet, whole: RawColumn, part: RawColumn) -> None:
    """As ROS and gettimeofday keep a time: whole seconds, and then nanoseconds or the like."""
    match = _FRACTION.fullmatch(part.title)
    if (
        not match
        or not (whole.dated or _SECONDS.fullmatch(whole.title))
        or not 1 < whole.rows == part.rows
    ):
        return
    seconds, fraction = (
        np.asarray(whole.loaded),
        np.asarray(part.loaded) / _PARTS[(match[1] or match[2]).lower()],
    )
    if (seconds % 1).any() or not ((fraction >= 0) & (fraction < 1)).all():
        return
    if (np.diff(seconds + fraction) > 0).mean() > 0.9:
        whole.loaded = seconds + fraction
        whole.is_time, whole.stated_unit = True, "s"
        sheet.note(
            f"{sheet.label(part)} is added to {sheet.label(whole)}, as the fraction of each second"
        )


def _end_before_zeros(sheet: Sheet, clock: RawColumn) -> None:
    """Of arrays that were made longer than the run turned out. A signal may keep its last value there."""
    time = np.asarray(clock.loaded)
    end = len(time) - int((time[::-1] != 0).argmax())
    stamps = time[:end][~np.isnan(time[:end])]
    if end == len(time) or len(stamps) < 3 or stamps[-1] <= 0 or (np.diff(stamps) < 0).any():
        return
    beside = [
        series
        for series in sheet.channels
        if series.rows == clock.rows and series.scope == clock.scope
    ]
    beside = [series for series in beside if series.time in (None, clock)]
    tails = [np.nan_to_num(np.asarray(series.loaded)[end - 1 :]) for series in beside]
    if not all(np.isin(tail[1:], (0, tail[0])).all() for tail in tails):
        return
    are_blank = not any(tail[1:].any() for tail in tails)
    for series in beside:
        series.loaded = np.asarray(series.loaded)[:end]
        if not are_blank or end == len(time) - 1:
            series.lost_rows.append(
                f"the time falls back to 0 at sample {end + 1}: mend it, or remove that row"
            )
    content = "hold only zeros, even for the time" if are_blank else "have a time of 0"
    sheet.note(f"the last {len(time) - end:,} rows {content}, and are left out")
