"""Splits lines into cells, and finds the delimiter and the layout that most rows share."""

import csv
import re
from collections import Counter
from functools import partial
from typing import NamedTuple

from rtctl.importers.text import numbers

DELIMITERS = ("\t", ";", "|", ",", " ")  # in a tie, the earlier wins
BLANK_LINE = re.compile(r'[\s,;|"]*+')
# A spreadsheet's errors also begin with a #, but are no comments.
COMMENT_MARK = re.compile(
    r"\s*+(?!#(DIV/0|N/A|NV\b|VALUE|WERT!|REF|BEZUG!|NUM|ZAHL!|NAME|NULL|SPILL!|#++[,;\t]))"
    r"(#|%|//)++"
)
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NV|[A-ZÄÖÜ]+[!?])|Err:[0-9]+")

# The size of the sample that decides the layout, to which every row is then held (empirical).
_SAMPLE_ROWS = 200
_MIN_SAMPLE_ROWS = 3
_SAMPLE_CHARACTERS = 100_000
_LINES_PER_SAMPLE_ROW = 8  # that are looked at, since some are blank and half are dropped


def split_cells(line: str, delimiter: str) -> list[str]:
    """Returns the cells without their quotes and outer spaces. A run of spaces is one delimiter."""
    if '"' in line:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    elif delimiter == " ":
        cells = line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def trim_cells(cells: list[str]) -> list[str]:
    """Returns the cells up to the last that is not empty."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def cell_at(cells: list[str], index: int) -> str:
    """Returns a cell, or "" beyond either end of the row."""
    return cells[index] if 0 <= index < len(cells) else ""


def has_content(line: str) -> bool:
    """Returns whether the line is neither blank nor a comment."""
    return not BLANK_LINE.fullmatch(line) and not COMMENT_MARK.match(line)


def sample_rows(lines: list[str]) -> list[str]:
    """Returns evenly spread lines with content from the later half, which is past any preamble."""
    # An odd stride does not keep pace with double spacing.
    stride = len(lines) // (_LINES_PER_SAMPLE_ROW * _SAMPLE_ROWS) | 1
    rows = list(filter(has_content, lines[::stride]))
    if len(rows) < _SAMPLE_ROWS:  # it may still keep pace with other blank lines
        rows = list(filter(has_content, lines))
    later_half = rows[len(rows) // 2 :]
    longest = max(map(len, later_half), default=1)
    count = max(_MIN_SAMPLE_ROWS, min(_SAMPLE_ROWS, _SAMPLE_CHARACTERS // longest))
    return later_half[:: len(later_half) // count + 1]


def find_value_columns(cells: list[str]) -> frozenset[int]:
    """Returns the indices of the cells that hold values."""
    return frozenset(index for index, cell in enumerate(cells) if numbers.is_value(cell))


class RowLayout(NamedTuple):
    """What most rows of a table look like."""

    delimiter: str
    value_columns: frozenset[int]  # the indices of the cells that hold values
    width: int  # the number of cells, up to the last that holds anything
    sample: list[list[str]]  # the cells of some such rows

    @property
    def first_value_column(self) -> int:
        return min(self.value_columns)

    @property
    def begins_with_empty_cell(self) -> bool:
        return not self.sample[-1][0]

    def split(self, line: str) -> list[str]:
        return split_cells(line, self.delimiter)

    def fits(self, line: str) -> bool:
        """Returns whether the line is a row.

        A row with a bad or an empty cell fits too, so that it is not taken for the titles.
        """
        cells = self.split(line)
        if len(cells) <= max(self.value_columns):
            return False
        # Where rows leave the first cell empty, a word there makes a setting. Only the first row
        # may be labelled, with "values" or "data".
        has_key = self.first_value_column == 1 and cells[0] and self.begins_with_empty_cell
        if has_key and not re.search("(?i)values|data$", cells[0]):
            return False
        present = self.value_columns & find_value_columns(cells)
        words = [cells[index] for index in self.value_columns - present if cells[index]]
        if words and all(map(_SPREADSHEET_ERROR.fullmatch, words)):
            return True
        if present and not words:
            return True
        if len(self.value_columns) == 2 and self.first_value_column in present:
            return True
        return len(present) > len(self.value_columns) / 2


def find_delimiter(sample: list[str]) -> str:
    """Returns the delimiter that splits most of the rows, and makes the most cells values."""
    return max(DELIMITERS, key=partial(_score_delimiter, sample))


def _score_delimiter(sample: list[str], delimiter: str) -> tuple[bool, float]:
    """Returns whether it splits most rows, and the fraction of the cells that are then values."""
    cells: list[str] = []
    split_count = 0
    for line in sample:
        row = trim_cells(split_cells(line, delimiter))
        cells += filter(None, row)
        ends_in_empty_cell = delimiter != " " and line.rstrip(" \r").endswith(delimiter)
        if len(row) > 1 or ends_in_empty_cell:
            split_count += 1
    value_count = sum(map(numbers.is_value, cells))
    splits_most = split_count > len(sample) / 2 and value_count > 0
    # These three are never part of a number, so one that splits the rows is the delimiter.
    if splits_most and delimiter in "\t;|":
        return True, 1.0
    return splits_most, value_count / max(len(cells), 1)


def find_layout(sample: list[str], delimiter: str) -> RowLayout | None:
    """Returns the layout for which the sampled lines vote, or None if none holds a value."""
    rows = [trim_cells(split_cells(line, delimiter)) for line in sample]
    patterns = list(map(find_value_columns, rows))
    if not any(patterns):
        return None
    # Later lines weigh more: a short record may have more lines of preamble than rows.
    votes = Counter[frozenset[int]]()
    for position, pattern in enumerate(patterns, start=1):
        votes[pattern] += position * len(pattern)
    value_columns = max(votes, key=votes.__getitem__)
    rows = [row for row, pattern in zip(rows, patterns, strict=True) if pattern == value_columns]
    widths = Counter(map(len, rows))
    return RowLayout(delimiter, value_columns, max(widths, key=widths.__getitem__), rows)
