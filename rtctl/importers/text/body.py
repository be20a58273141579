"""Parses the rows of a text table into columns of numbers.

Columns of plain numbers take a fast path through `numpy.loadtxt`. Every other column, and every
table with a fault, is parsed cell by cell when it is asked for.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain, islice

import numpy as np

from rtctl.importers import formulas
from rtctl.importers.choices import DECIMAL_MARKS
from rtctl.importers.errors import Defect
from rtctl.importers.gaps import find_short_gaps
from rtctl.importers.sheet import AmbiguityError, NonNumericColumnError, Sheet, UnusableColumnError
from rtctl.importers.text import numbers, stamps
from rtctl.importers.text.rows import (
    BLANK_LINE,
    COMMENT_MARK,
    RowLayout,
    cell_at,
    find_value_columns,
    trim_cells,
)
from rtctl.numerics.arrays import Values
from rtctl.units.records import RecordUnit, parse_record_unit

_CHUNK_ROWS = 20_000  # that are held as lists of cells at a time
_EXAMPLE_SEARCH_LENGTH = 4000  # characters of a column
_ONLY_PLAIN_NUMBERS = re.compile(r"[-+0-9.eE\n]*+")
_THREE_DIGITS = re.compile("-?[1-9][0-9]{2}")

# For choosing a column's decimal mark. The first three are empirical.
_VOTING_CELLS = 200
_MIN_THREE_DIGIT_CELLS = 3
_MIN_BORDERS = 3  # between cells with a mark and cells without
_MIN_JUMP_RATIO = 30  # the two readings are a factor of 1,000 apart, and this is its square root


class Body:
    """The rows of one table."""

    def __init__(
        self,
        sheet: Sheet,
        lines: list[str],
        layout: RowLayout,
        *,
        first_line: int,
        first_column: int,
        max_width: int,
        decimal_mark: str | None,
    ) -> None:
        """Takes the lines from the first row to the last.

        `first_line` and `first_column` are their place in the file, from 1. `max_width` is the
        number of cells that a row may fill. `decimal_mark` is the one that the format states.
        """
        self._sheet = sheet
        self._lines = lines
        self._layout = layout
        self._first_line = first_line
        self._first_column = first_column
        self._max_width = max_width
        self._stated_mark = decimal_mark
        sampled_cells = chain.from_iterable(layout.sample)
        self._proven_marks = numbers.proven_marks(
            numbers.split_unit(cell).number for cell in sampled_cells
        )
        self._line_numbers: list[int] = []  # of each row; filled by `_split_rows`
        self._width_fault = ""  # the refusal of the first row with a wrong number of cells
        self._plain_columns = self._load_plain_columns()
        if not self._plain_columns:
            _ = self._column_texts  # splitting the rows gives notes, which are wanted at once

    def is_time_of_day(self, index: int) -> bool:
        return stamps.is_stamp(self.example_cell(index))

    def example_cell(self, index: int) -> str:
        """Returns a typical cell of the column, or "" if it seems empty."""
        cell = cell_at(self._layout.sample[0], index)
        if cell or self._plain_columns:
            return cell
        return self._column_texts[index][:_EXAMPLE_SEARCH_LENGTH].strip("\n").partition("\n")[0]

    def unit_after_values(self, index: int) -> str:
        """Returns the unit that follows the values, in their cells or in the next column, or ""."""
        unit = numbers.split_unit(self.example_cell(index)).unit
        if unit:
            return unit
        if index not in self._layout.value_columns or index + 1 >= self._max_width:
            return ""
        next_cell = self.example_cell(index + 1)
        is_word = index + 1 not in self._layout.value_columns and len(next_cell) > 1
        if (is_word and parse_record_unit(next_cell)) or next_cell in ("V", "s", "m"):
            return next_cell
        return ""

    def load_column(self, index: int, notes: list[str]) -> Values:
        """Returns a column's values, and adds to `notes` what it assumed.

        Raises `UnusableColumnError` or `AmbiguityError` if the column cannot be read.
        """
        if index in self._plain_columns:
            return np.ascontiguousarray(self._plain_columns[index])
        text = self._column_texts[index]
        finding = formulas.describe_first_placeholder(text)
        if finding:
            raise UnusableColumnError(f"{self._label(index)}: {finding}")
        if self._width_fault:
            raise UnusableColumnError(self._width_fault)
        cells = text.split("\n")
        if self.is_time_of_day(index):
            values = stamps.parse_stamps(cells)
        elif any(cells) and not any(map(numbers.is_value, set(cells))):
            word = next(filter(None, cells))
            raise NonNumericColumnError(
                f'{self._label(index)} holds words, such as "{word[:40]}": choose another column'
            )
        else:
            values = self._parse_quantities(index, cells, notes)
        self._refuse_gaps(index, cells, values)
        return values

    def _label(self, index: int) -> str:
        return f"column {self._first_column + index}"

    # The fast path

    def _load_plain_columns(self) -> dict[int, Values]:
        """Returns the columns of plain numbers by index, or none if anything is in doubt."""
        layout = self._layout
        if not self._is_decimal_mark_certain():
            return {}
        indices = [
            index
            for index in sorted(layout.value_columns)
            if numbers.possible_marks(layout.sample[0][index])
        ]
        # NumPy checks each row's width only if it reads all the columns.
        all_are_plain = len(indices) == layout.width == len(layout.split(self._lines[0]))
        if not indices or not (all_are_plain or self._rows_have_equal_width()):
            return {}
        lines = self._lines
        if self._proven_marks == {","}:
            if layout.delimiter == "," or any("." in line for line in lines):
                return {}
            lines = [line.replace(",", ".") for line in lines]
        delimiter = None if layout.delimiter == " " else layout.delimiter
        used = None if all_are_plain else indices
        with suppress(ValueError):
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2, usecols=used)
            if np.isfinite(values).all():
                return dict(zip(indices, values.T, strict=True))
        return {}

    def _is_decimal_mark_certain(self) -> bool:
        if len(self._proven_marks) > 1 or self._stated_mark not in (None, *self._proven_marks):
            return False
        if self._proven_marks:
            return True
        # Semicolons between the cells suggest a decimal comma.
        return self._layout.delimiter != ";" and not self._sheet.choices.decimal

    def _rows_have_equal_width(self) -> bool:
        layout = self._layout
        first_row = self._lines[0]
        if layout.delimiter == " " or layout.first_value_column != 0:
            return False
        if len(trim_cells(layout.split(first_row))) != layout.width:
            return False
        delimiter_counts = {line.count(layout.delimiter) for line in self._lines}
        return len(delimiter_counts) == 1 and self._max_width <= delimiter_counts.pop() + 1

    # Cell by cell

    @cached_property
    def _column_texts(self) -> list[str]:
        """Each column's cells as the lines of one text, which takes a tenth of a list's memory."""
        chunks_by_column: list[list[str]] = [[] for _ in range(self._max_width)]
        rows = self._split_rows()
        while chunk := list(islice(rows, _CHUNK_ROWS)):
            for chunks, cells in zip(chunks_by_column, zip(*chunk, strict=True), strict=True):
                chunks.append("\n".join(cells))
        return ["\n".join(chunks) for chunks in chunks_by_column]

    def _split_rows(self) -> Iterator[list[str]]:
        """Yields `max_width` cells for each row, and notes the lines that are no rows."""
        width = self._layout.width
        max_width = self._max_width
        skipped = []
        for number, line in enumerate(self._lines, start=self._first_line):
            if BLANK_LINE.fullmatch(line):
                continue
            cells = self._layout.split(line)
            # Such as a message that a microcontroller printed between its rows
            is_message = len(cells) < width and not find_value_columns(cells)
            if is_message or COMMENT_MARK.match(line):
                skipped.append(number)
                continue
            count = len(cells)
            if count > max_width:
                count = max(len(trim_cells(cells)), max_width)
            if not width <= count <= max_width and not self._width_fault:
                self._width_fault = (
                    f"line {number} has {count} cells where the others have {width}: "
                    "correct or remove it"
                )
            self._line_numbers.append(number)
            yield cells[:max_width] + [""] * (max_width - len(cells))
        if skipped:
            more = f", and so are {len(skipped) - 1:,} more" if len(skipped) > 1 else ""
            line = self._lines[skipped[0] - self._first_line].strip()[:40]
            self._sheet.note(f'line {skipped[0]} is no row, and is left out{more}: "{line}"')

    def _parse_quantities(self, index: int, cells: list[str], notes: list[str]) -> Values:
        """Returns the values. If each row has a unit, they are converted to the example's unit."""
        unit = parse_record_unit(self.unit_after_values(index))
        if not unit:
            return self._parse_numbers(index, cells, notes)
        example = self.example_cell(index)
        unit_in_cell = numbers.split_unit(example).unit
        if unit_in_cell == "m" and " " not in example:
            flag = self._sheet.choices.unit_flag("COLUMN", "mm")
            notes.append(
                f'{self._label(index)}: "{example}" is taken in metres: '
                f"if the m means milli, give {flag} or the like"
            )
        parts = list(map(numbers.split_unit, cells))
        if unit_in_cell:
            row_units = [part.unit for part in parts]
        else:
            row_units = self._column_texts[index + 1].split("\n")
        values = self._parse_numbers(index, [part.number for part in parts], notes)
        return values * _conversion_factors(row_units, unit)

    def _parse_numbers(self, index: int, cells: list[str], notes: list[str]) -> Values:
        """Returns NaN for each cell that is no number."""
        text = "\n".join(cells)
        mark = self._choose_decimal_mark(index, cells, notes) if _has_mark(text) else "."
        if mark == "," and "." not in text:
            text = text.replace(",", ".")
        elif mark == ",":  # the points separate thousands
            return _parse_cells(cells, mark)
        if _ONLY_PLAIN_NUMBERS.fullmatch(text):
            with suppress(ValueError):
                return np.array(text.split("\n"), dtype=float)
        return _parse_cells(cells, mark)

    def _refuse_gaps(self, index: int, cells: list[str], values: Values) -> None:
        """Raises `UnusableColumnError` for a bad cell.

        A column may begin late, end early, or fail a read.
        """
        bad_rows = np.flatnonzero(~np.isfinite(values))
        if not bad_rows.size:
            return
        filled = [row for row, cell in enumerate(cells) if cell not in numbers.MISSING_CELLS]
        if not filled:
            return
        gaps_are_short = find_short_gaps(np.isnan(values)).size > 0
        for row in bad_rows[(bad_rows >= filled[0]) & (bad_rows <= filled[-1])]:
            cell = cells[row]
            if (gaps_are_short and cell in numbers.NAN_CELLS) or self._is_failed_read(row):
                continue
            finding = f'"{cell[:40]}" is not a number' if cell else "is empty"
            raise UnusableColumnError(
                f"line {self._line_numbers[row]}, {self._label(index)}: {finding}: "
                "correct or remove that line"
            )

    def _is_failed_read(self, row: int) -> bool:
        """Returns whether all the row's values are nan, but for a time before several signals."""
        cells = self._layout.split(self._lines[self._line_numbers[row] - self._first_line])
        indices = sorted(self._layout.value_columns)
        if len(indices) > 2:
            indices = indices[1:]
        return len(indices) > 1 and all(cells[index] in numbers.NAN_CELLS for index in indices)

    # The decimal mark

    def _choose_decimal_mark(self, index: int, cells: list[str], notes: list[str]) -> str:
        """Decides whether a cell such as 9.000 is nine or nine thousand.

        The format decides, or else the column, the user, the other columns, or the neighbouring
        values. Raises `AmbiguityError` if none does.
        """
        if self._stated_mark:
            return self._stated_mark
        marked = list(filter(_has_mark, cells))
        proven_mark = self._find_proven_mark(index, marked)
        if proven_mark:
            return proven_mark
        example = next(filter(numbers.possible_marks, marked), None)
        if example is None:
            return "."
        if self._sheet.choices.decimal:
            return DECIMAL_MARKS[self._sheet.choices.decimal]

        seen_mark = "." if "." in example else ","
        other_mark = "," if seen_mark == "." else "."
        if not any(other_mark in cell for cell in marked):
            point_is_default = not self._proven_marks and self._layout.delimiter != ";"
            if self._proven_marks == {seen_mark} or (seen_mark == "." and point_is_default):
                return seen_mark
            three_digit_count = len(list(filter(_THREE_DIGITS.fullmatch, cells)))
            if seen_mark not in self._proven_marks and three_digit_count >= _MIN_THREE_DIGIT_CELLS:
                notes.append(
                    f"{self._label(index)} also has whole numbers below 1000, "
                    f'so "{example}" is taken for thousands'
                )
                return other_mark
        mark = _find_continuous_mark(cells)
        if mark:
            notes.append(
                f'{self._label(index)}: "{example}" is taken for '
                f"{numbers.parse_number(example, mark):g}, as the numbers beside it show"
            )
            return mark
        raise self._decimal_mark_error(index, example)

    def _find_proven_mark(self, index: int, marked: list[str]) -> str | None:
        """Returns the mark that most of the column's unambiguous cells have, if there are any.

        Raises `UnusableColumnError` if another cell may have the other decimal mark.
        """
        votes = Counter[str]()
        for cell in marked[:: len(marked) // _VOTING_CELLS + 1]:
            votes.update(numbers.proven_marks([cell]))
        mark = max(votes, key=votes.__getitem__, default=None)
        mark = mark or min(numbers.proven_marks(marked), default=None)
        if mark is None or self._sheet.choices.decimal:
            return mark
        for cell in marked:
            if mark in cell or len(numbers.possible_marks(cell)) < 2:
                continue
            # "1,015.5" shows that the column groups its thousands, so "1,032" does too.
            if any("." in other and "," in other for other in marked):
                break
            raise UnusableColumnError(
                f'{self._label(index)}: "{cell}" has another decimal mark than the rest: '
                "export with one mark"
            )
        return mark

    def _decimal_mark_error(self, index: int, example: str) -> AmbiguityError:
        readings = []
        for name in ("point", "comma"):
            value = numbers.parse_number(example, DECIMAL_MARKS[name])
            readings.append(f"{self._sheet.choices.flag('decimal', name)} to read {value:g}")
        return AmbiguityError(
            f'{self._label(index)}: "{example}" leaves the decimal mark in doubt: '
            f"give {', or '.join(readings)}",
            Defect.DECIMAL_MARK,
        )


def _has_mark(text: str) -> bool:
    return "." in text or "," in text


def _parse_cells(cells: list[str], mark: str) -> Values:
    return np.array([numbers.parse_number(cell, mark) for cell in cells], dtype=float)


def _conversion_factors(row_units: list[str], target: RecordUnit) -> Values:
    """Returns each row's factor to `target`, or NaN if its unit is of another kind."""
    factors = {}
    for written in set(row_units):
        unit = parse_record_unit(written)
        if unit and unit.si == target.si:
            factors[written] = unit.factor / target.factor
    return np.array([factors.get(written, np.nan) for written in row_units])


def _find_continuous_mark(cells: list[str]) -> str | None:
    """Returns the decimal mark with which the ambiguous cells clearly join up with the others.

    It compares the median jump between neighbours of which only one has a mark.
    """
    is_marked = np.array(list(map(_has_mark, cells)))
    borders = np.flatnonzero(np.diff(is_marked))
    readings = {mark: _parse_cells(cells, mark) for mark in ".,"}
    median_jumps = {}
    for mark, values in readings.items():
        jumps = np.diff(values)[borders]
        jumps = jumps[~np.isnan(jumps)]
        if len(jumps) < _MIN_BORDERS:
            return None
        median_jumps[mark] = float(np.median(np.abs(jumps)))
    best = min(median_jumps, key=median_jumps.__getitem__)
    # Between zeros, the smaller reading always jumps less, so that alone proves nothing.
    joins_up = median_jumps[best] <= np.nanmax(np.abs(readings[best][~is_marked]))
    is_clear = _MIN_JUMP_RATIO * median_jumps[best] < max(median_jumps.values())
    return best if joins_up and is_clear else None
