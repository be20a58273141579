"""Joins several files, the sheets of a workbook, or stacked signals into one record."""

from collections import Counter

import numpy as np

from rtctl.importers.sheet import RawColumn, Sheet
from rtctl.importers.timing import Timing


def join_sheets(name: str, parts: dict[str, Sheet]) -> Sheet:
    """Returns one sheet with the columns and notes of all the parts, which are keyed by label.

    A time that repeats an earlier part's is listed once. A name that several parts use gets the
    part's label before it.
    """
    first_part = next(iter(parts.values()))
    if len(parts) == 1:
        return first_part
    sheet = Sheet(name, [], first_part.choices)
    earlier_times: list[RawColumn] = []
    labels: dict[RawColumn, str] = {}
    for label, part in parts.items():
        for column in _take_columns(part, label, earlier_times):
            labels[column] = label
        sheet.copy_notes(part, f"{label}: ")
        sheet.missing_column_hint = sheet.missing_column_hint or part.missing_column_hint
        sheet.warnings += [f"{label}: {warning}" for warning in part.warnings]
    name_counts = Counter(column.name for column in labels)
    for column, label in labels.items():
        if name_counts[column.name] > 1 and column.title:
            column.rename(f"{label}/{column.name}")
    sheet.columns = list(labels)
    return sheet


def _take_columns(part: Sheet, label: str, earlier_times: list[RawColumn]) -> list[RawColumn]:
    """Returns the part's columns for the joined sheet, and adds its times to `earlier_times`."""
    timing = Timing(part)
    columns = [column for column in part.columns if not column.is_filler]
    times = list(filter(timing.is_time, columns))
    signals = [column for column in columns if column not in times]
    for time in times:
        time.title = time.title or "time"
    for column in columns:
        column.scope = (label, *column.scope)
        column.aliases += (f"{label}/{column.name}", f"{label}/{part.number(column)}")
    if len(signals) == 1:  # it answers to the part's name
        signals[0].title = signals[0].title or label
        signals[0].aliases += (label, part.name)
    if len(times) == 1:
        time = times[0]
        time.is_time = True
        shared_time = find_equal_column(time, earlier_times)
        for signal in signals:
            signal.time = signal.time or shared_time
        if shared_time is not time:
            columns.remove(time)
    earlier_times += times
    return columns


def find_equal_column(column: RawColumn, candidates: list[RawColumn]) -> RawColumn:
    """Returns the first candidate with the column's unit and values, or else the column itself."""
    for candidate in candidates:
        is_comparable = candidate.rows and candidate.unit == column.unit
        if is_comparable and np.array_equal(candidate.values, column.values):
            return candidate
    return column
