"""Recognises text files that hold several tables in one, for `delimited` to read one by one.

Groups of columns stand side by side, each with its own time and heading, as TwinCAT Scope saves:

    Name            Vibration   Name            Force   ActPos
    SampleTime[ms]  0.5         SampleTime[ms]  2       2
    0               -0.11       0               -4      0.27

Stacked signals share their columns, and a key in each row names the signal:

    time,signal,value
    0.001,u,0.5
    0.001,y,0.27
"""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rtctl.importers.sheet import Sheet
from rtctl.importers.text.heading import is_title_key
from rtctl.importers.text.numbers import is_value, proven_marks
from rtctl.importers.text.rows import RowLayout, has_content, split_cells, trim_cells
from rtctl.importers.timing import Timing

_KEY_TITLE = re.compile(
    r"(?i)_?(signal|channel|chan|ch|variable|var|tag|sensor|topic|field|axis)?[_ ]?(name|id)?"
)
# All are empirical.
_SEARCHED_LINES = 300  # for the groups' titles, and after those for the decimal mark
_MAX_STACKED_SIGNALS = 64
_MIN_ROWS_PER_SIGNAL = 4
_MAX_DISTINCT_TIMES = 0.7  # of the rows, for the times to count as repeated
_MIN_IN_TURN = 0.9  # of the windows in which each numbered signal must occur once
_MIN_DISTINCT_PAIRS = 0.98  # of the rows, for each signal to have each time once
_MAX_MEAN_RUN = 3  # rows with the same key: a state lasts longer


@dataclass(frozen=True)
class ColumnGroups:
    title_line: int  # from 1
    lines: list[list[str]]  # for each group, every line of the file with its cells between tabs
    decimal_mark: str | None  # if the groups agree on one


@dataclass(frozen=True)
class StackedSignals:
    key_column: int  # from 0
    keys: list[str]  # for each line, the signal's name, or "" if the line is no row


def find_column_groups(lines: list[str]) -> ColumnGroups | None:
    """Splits the file if a line of titles has its key, such as "Name", several times."""
    for index, line in enumerate(lines[:_SEARCHED_LINES]):
        for delimiter in "\t;,":
            titles = trim_cells(split_cells(line, delimiter))
            if not titles or not is_title_key(titles[0]):
                continue
            starts = [column for column, title in enumerate(titles) if title == titles[0]]
            widths = np.diff([*starts, len(titles)])
            if len(starts) > 1 and widths.min() > 1:
                return _split_groups(lines, index, delimiter, starts)
    return None


def _split_groups(
    lines: list[str], title_index: int, delimiter: str, starts: list[int]
) -> ColumnGroups:
    groups = [lines[:title_index] for _ in starts]
    spans = [slice(start, end) for start, end in pairwise([*starts, None])]
    marks: set[str] = set()
    for count, line in enumerate(lines[title_index:]):
        cells = split_cells(line, delimiter)
        if count < _SEARCHED_LINES:
            marks |= proven_marks(cells)
        for group, span in zip(groups, spans, strict=True):
            group.append("\t".join(cells[span]))
    decimal_mark = marks.pop() if len(marks) == 1 else None
    return ColumnGroups(title_index + 1, groups, decimal_mark)


def find_stacked_signals(
    sheet: Sheet, lines: list[str], layout: RowLayout
) -> StackedSignals | None:
    """Looks for a key column in a sheet that was read as one table from `lines`."""
    first_rows = [layout.split(line) for line in lines[:_MAX_STACKED_SIGNALS] if layout.fits(line)]
    sample = first_rows + layout.sample
    for index, column in enumerate(sheet.columns[: layout.width]):
        has_key_title = bool(column.name and _KEY_TITLE.fullmatch(column.name))
        is_numeric = index in layout.value_columns
        sampled_keys = {row[index] for row in sample if index < len(row)}
        if not 1 < len(sampled_keys) <= _MAX_STACKED_SIGNALS:
            continue
        if is_numeric and not (has_key_title and all(map(str.isdigit, sampled_keys))):
            continue
        clock = Timing(sheet).likeliest_time()
        if clock is None:
            continue
        times_repeat = len(np.unique(clock.values)) < _MAX_DISTINCT_TIMES * clock.rows
        if not has_key_title and not times_repeat:
            continue

        time_index = sheet.columns.index(clock)
        pairs = [_read_time_and_key(line, layout, time_index, index) for line in lines]
        row_pairs = [(time, key) for time, key in pairs if key]
        keys = [key for _, key in row_pairs]
        if not 1 < len(set(keys)) <= min(_MAX_STACKED_SIGNALS, len(keys) / _MIN_ROWS_PER_SIGNAL):
            continue
        if is_numeric:  # "sensor" and "id" may be measurements too, which never take turns
            are_signals = _take_turns(keys)
        else:  # states last, and no two of them share a time
            once_per_time = times_repeat and len(set(row_pairs)) > _MIN_DISTINCT_PAIRS * len(keys)
            are_signals = once_per_time or (has_key_title and _change_often(keys))
        if are_signals:
            return StackedSignals(index, [key for _, key in pairs])
    return None


def _read_time_and_key(
    line: str, layout: RowLayout, time_index: int, key_index: int
) -> tuple[str, str]:
    """Returns the two cells, with "-" for an empty key. Both are "" if the line is no row."""
    cells = layout.split(line) if has_content(line) else []
    if len(cells) > max(time_index, key_index) and is_value(cells[time_index]):
        return cells[time_index], cells[key_index] or "-"
    return "", ""


def _take_turns(keys: list[str]) -> bool:
    count = len(set(keys))
    windows = (keys[start : start + count] for start in range(len(keys)))
    complete_windows = sum(1 for window in windows if len(set(window)) == count)
    return complete_windows > _MIN_IN_TURN * (len(keys) - count)


def _change_often(keys: list[str]) -> bool:
    changes = sum(1 for key, next_key in pairwise(keys) if key != next_key)
    return changes > len(keys) / _MAX_MEAN_RUN
