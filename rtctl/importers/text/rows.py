"""Lines as rows of cells, and the form that most rows of a file share."""

import csv
import re
from collections import Counter
from functools import partial
from typing import NamedTuple

from rtctl.importers.text import numbers

DELIMITERS = ("\t", ";", "|", ",", " ")  # in a tie, the earlier wins
COMMENT = re.compile(
    r"\s*+(?!#(DIV/0|N/A|NV\b|VALUE|WERT!|REF|BEZUG!|NUM|ZAHL!|NAME|NULL|SPILL!|#++[,;\t]))(#|%|//)++"
)  # not a spreadsheet's error
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NV|[A-ZÄÖÜ]+[!?])|Err:[0-9]+")
BLANK = re.compile(r'[\s,;|"]*+')
_SAMPLED = 200  # rows that decide the form; every row is then held to it
_SAMPLED_CHARACTERS = 100_000


def split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def is_row(line: str) -> bool:
    return not BLANK.fullmatch(line) and not COMMENT.match(line)


def sample_of(lines: list[str]) -> list[str]:
    """From the later half, to be past any preamble."""
    step = len(lines) // (8 * _SAMPLED) | 1
    rows = list(filter(is_row, lines[::step]))
    if len(rows) < _SAMPLED:  # the stride may keep pace with blank lines
        rows = list(filter(is_row, lines))
    later = rows[len(rows) // 2 :]
    most = max(3, min(_SAMPLED, _SAMPLED_CHARACTERS // max(map(len, later), default=1)))
    return later[:: len(later) // most + 1]


def shape_of(cells: list[str]) -> frozenset[int]:
    return frozenset(index for index, cell in enumerate(cells) if numbers.is_value(cell))


class Form(NamedTuple):
    delimiter: str
    shape: frozenset[int]  # the cells that hold values
    width: int  # up to the last cell that holds anything
    sample: list[list[str]]

    def fits(self, line: str) -> bool:
        """Also a row with a bad or an empty cell, which must not be taken for a title."""
        found = shape_of(cells := split(line, self.delimiter))
        if len(cells) <= max(self.shape):
            return False
        # Where the rows leave the first cell empty, a word there makes a setting. The first row may say "values".
        if (
            min(self.shape) == 1
            and cells[0]
            and not self.sample[-1][0]
            and not re.search("(?i)values|data$", cells[0])
        ):
            return False
        words = [index for index in self.shape - found if cells[index]]
        if words and all(_SPREADSHEET_ERROR.fullmatch(cells[index]) for index in words):
            return True
        half = len(self.shape) == 2 and min(self.shape) in found
        return (
            len(found & self.shape) > len(self.shape) / 2
            or half
            or (bool(found & self.shape) and not words)
        )


def delimiter_of(sample: list[str]) -> str:
    return max(DELIMITERS, key=partial(_score, sample))


def form_of(sample: list[str], delimiter: str) -> Form | None:
    rows = [trimmed(split(line, delimiter)) for line in sample]
    shapes = list(map(shape_of, rows))
    if not any(shapes):
        return None
    # A short record may have more lines of preamble than rows, and the rows come last.
    votes = Counter[frozenset[int]]()
    for place, shape in enumerate(shapes, start=1):
        votes[shape] += place * len(shape)
    shape = votes.most_common(1)[0][0]
    rows = [row for row, own in zip(rows, shapes, strict=True) if own == shape]
    return Form(delimiter, shape, Counter(map(len, rows)).most_common(1)[0][0], rows)


def _score(sample: list[str], delimiter: str) -> tuple[bool, float]:
    rows = [trimmed(split(line, delimiter)) for line in sample]
    cells = [cell for row in rows for cell in row if cell]
    values = sum(map(numbers.is_value, cells))
    ends = [
        delimiter != " " and line.rstrip(" \r").endswith(delimiter) for line in sample
    ]  # in an empty cell
    divides = (
        sum(len(row) > 1 or end for row, end in zip(rows, ends, strict=True)) > len(rows) / 2
        and values > 0
    )
    # A tab or a semicolon is never part of a number, so where it divides the rows it is the delimiter.
    return divides, 1.0 if divides and delimiter in "\t;|" else values / max(len(cells), 1)
