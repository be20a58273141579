"""CSV and other text tables."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from rtctl.errors import InputError, printable
from rtctl.tables import numbers
from rtctl.tables.table import Series, Sheet, Values

Lines = list[tuple[int, str]]  # with their numbers in the file

_DELIMITERS = ("\t", ";", "|", ",", " ")  # in a tie, the earlier wins
_COMMENT = re.compile(r"\s*(?!#(DIV/0|N/A|VALUE|REF|NUM|NAME|NULL|#+[,;\t]))(#|%|//)+")  # not a spreadsheet's error
_BLANK = re.compile(r'[\s,;|"]*')
_UNIT = re.compile(r"[\[(].*[\])]|[mnuµμkc]?(s|m|V|A|N|g)(/s\^?2?)?|sec|seconds?|volts?|rad|deg|-|", re.I)
_SAMPLED = 200  # rows that decide the layout; every row is then held to it


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_delimited(path: Path, lines: Lines, delimiter: str | None = None, mark: str | None = None) -> Sheet:
    lines = [(number, line) for number, line in lines if not _BLANK.fullmatch(line)]
    rows = [entry for entry in lines if not _COMMENT.match(entry[1])]
    later = rows[len(rows) // 2 :]
    sample = [line for _, line in later[:: len(later) // _SAMPLED + 1]]
    delimiter = delimiter or max(_DELIMITERS, key=partial(_score, sample))
    shapes = Counter(shape for line in sample if (shape := _shape(_split(line, delimiter))))
    if not shapes:
        raise InputError(f"{path}: holds no rows of numbers: export it as CSV, with one column per signal")
    shape = shapes.most_common(1)[0][0]

    def is_data(line: str) -> bool:
        """Also a row with a bad cell, which must be refused rather than taken for a title."""
        found = _shape(cells := _split(line, delimiter))
        return len(found & shape) > len(shape) / 2 and (found >= shape or len(cells) > max(shape))

    first = next(index for index, (_, line) in enumerate(rows) if is_data(line))
    table = Sheet(path, [])
    while not _shape(_split(rows[-1][1], delimiter)):
        table.notes.append(printable(f'line {rows[-1][0]} holds no numbers, and is left out: "{rows.pop()[1][:40]}"'))
    above = [
        _COMMENT.sub("", line, count=1) if _COMMENT.match(line) else line for n, line in lines if n < rows[first][0]
    ]
    width = Counter(len(_split(line, delimiter)) for line in sample).most_common(1)[0][0]
    titles, units, step = _titles([_split_titles(line, delimiter, width) for line in above], width, path)
    if len(above) >= 2 and _shape(titles):
        table.notes.append(printable(f'"{above[-1][:40]}" is taken for the titles: if it is a row, mend its numbers'))
    body = _Body(table, rows[first:], delimiter, width, max(width, len(titles)), mark)
    # A column that ends early is still one, and is refused where it is used.
    for index in range(max(width, min(len(titles), len(_split(rows[first][1], delimiter))))):
        title, unit = (row[index] if index < len(row) else "" for row in (titles, units))
        table.channels.append(Series(title, partial(body.column, index), unit, step))
    return table


def _shape(cells: list[str]) -> frozenset[int]:
    return frozenset(index for index, cell in enumerate(cells) if numbers.is_value(cell))


def _score(sample: list[str], delimiter: str) -> tuple[bool, float]:
    rows = [_split(line, delimiter) for line in sample]
    cells = [cell for row in rows for cell in row if cell]
    values = sum(map(numbers.is_value, cells))
    ends = [delimiter != " " and line.rstrip(" \r").endswith(delimiter) for line in sample]  # in an empty cell
    divides = sum(len(row) > 1 or end for row, end in zip(rows, ends, strict=True)) > len(rows) / 2 and values > 0
    # A tab or a semicolon is never part of a number, so where it divides the rows it is the delimiter.
    return divides, 1.0 if divides and delimiter in "\t;|" else values / max(len(cells), 1)


def _split_titles(line: str, delimiter: str, width: int) -> list[str]:
    cells = _split(line, delimiter)
    if delimiter != " " or len(cells) == width:
        return cells
    # Between spaces, "time [s]" is one title, and so is anything up to two spaces.
    joined = re.findall(r"\S+(?: [\[(][^\])]*[\])])?", line)
    return joined if len(joined) == width else re.split(r"\s{2,}", line.strip())


def _titles(above: list[list[str]], width: int, path: Path) -> tuple[list[str], list[str], float | None]:
    """Titles, units, and the time step if these rows give it."""
    if len(above) >= 2 and above[-2][-2:] == ["Start", "Increment"] and len(above[-1]) == len(above[-2]):
        return above[-2][:-2], above[-1][:-2], numbers.number(above[-1][-1], ".")  # Rigol oscilloscopes
    units: list[str] = []
    if (
        len(above) >= 2
        and len(above[-2]) >= width
        and sum(bool(_UNIT.fullmatch(c)) for c in above[-1]) > len(above[-1]) / 2
    ):
        units = above.pop()
    titles = above[-1] if above else []
    if 1 < len(titles) < width:
        raise InputError(
            printable(
                f"{path}: has {len(titles)} titles ({', '.join(titles)[:200]}) over {width} columns: title them all, "
                "and if commas also mark decimals, export with semicolons"
            )
        )
    return (titles if len(titles) >= width else []), units, None


class _Body:
    """Parses only the columns that are asked for."""

    def __init__(self, table: Sheet, rows: Lines, delimiter: str, width: int, widest: int, mark: str | None) -> None:
        self._table, self._rows, self._delimiter, self._mark = table, rows, delimiter, mark
        self._widths = range(width, widest + 1)

    def _cells(self, index: int) -> Iterator[str]:
        for number, line in self._rows:
            cells = _split(line, self._delimiter)
            if len(cells) not in self._widths:
                raise self._table.error(
                    f"line {number} has {len(cells)} cells where the others have {self._widths[0]}: mend or remove it"
                )
            yield cells[index] if index < len(cells) else ""

    def _decimal_mark(self, cells: list[str], index: int) -> str:
        if self._mark:
            return self._mark
        step = len(self._rows) // _SAMPLED + 1
        everywhere = (cell for _, line in self._rows[::step] for cell in _split(line, self._delimiter))
        found = numbers.evidence(cells[::step]) or numbers.evidence(cells) or numbers.evidence(everywhere)
        if len(found) == 1:
            return found.pop()
        doubtful = "," if self._delimiter != ";" else ",."
        example = next((cell for cell in cells if any(mark in cell for mark in doubtful) and numbers.marks(cell)), None)
        if found or example:
            raise self._table.error(
                f'column {index + 1}: "{example}" leaves the decimal mark in doubt: export with one mark, and no '
                "thousands separator"
            )
        return "."

    def column(self, index: int) -> Values:
        cells = list(self._cells(index))
        if not any(cells):
            raise self._table.error(f"column {index + 1} is empty: choose another")
        timed = numbers.clock_seconds(cells[0]) is not None
        parse = numbers.clock_seconds if timed else partial(numbers.number, mark=self._decimal_mark(cells, index))
        values = list(map(parse, cells))
        if None in values:
            row = values.index(None)
            what = f'"{cells[row][:40]}" is not a number' if cells[row] else "is empty"
            raise self._table.error(f"line {self._rows[row][0]}, column {index + 1}: {what}: mend or remove that line")
        return np.array(values, dtype=float)
