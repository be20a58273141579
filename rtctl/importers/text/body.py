"""The rows of a text table, as columns of numbers."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from rtctl.errors import InputError
from rtctl.importers import formulas
from rtctl.importers.choices import MARKS
from rtctl.importers.gaps import short_gaps
from rtctl.importers.table import Doubt, Sheet, Unusable, Values, Words
from rtctl.importers.text import numbers, stamps
from rtctl.importers.text.rows import BLANK, COMMENT, Form, shape_of, split, trimmed
from rtctl.importers.units import known

_CHUNK = 20_000  # rows
_FEWEST_BORDERS = 3  # between cells with a mark and cells without (empirical)
_PLAINLY = 30  # the two readings are a factor of 1,000 apart, and this is its square root
_PLAIN = re.compile(r"[-+0-9.eE\n]*+")


class Body:
    """`lines` begin with the first row, whose number in the file is `first`."""

    def __init__(
        self,
        sheet: Sheet,
        lines: list[str],
        first: int,
        form: Form,
        widest: int,
        mark: str | None,
        columns_before: int,
    ) -> None:
        self._sheet, self._lines, self._first, self._form, self._widest = (
            sheet,
            lines,
            first,
            form,
            widest,
        )
        self._mark = mark
        self._first_column = columns_before + 1  # its number in the file
        self._evidence = numbers.evidence(
            numbers.without_unit(cell)[0] for row in form.sample for cell in row
        )
        self._numbers: list[int] = []  # of each row's line
        self._fault = ""
        self._plain = self._read_plain()
        if not self._plain:
            _ = self._texts  # for its notes

    def _read_plain(self) -> dict[int, Values]:
        """The quick way, for the columns of plain numbers. Anything else, and any fault, is left to the other."""
        form, lines, evidence = self._form, self._lines, self._evidence
        sure = evidence or (form.delimiter != ";" and not self._sheet.choices.decimal)
        if len(evidence) > 1 or not sure or self._mark not in (None, *evidence):
            return {}
        plain = [index for index in sorted(form.shape) if numbers.marks(form.sample[0][index])]
        # NumPy holds each row to the others' width only if it reads them all.
        all_plain = len(plain) == form.width == len(split(lines[0], form.delimiter))
        if not plain or not (all_plain or self._rows_are_alike()):
            return {}
        if evidence == {","}:
            if form.delimiter == "," or any("." in line for line in lines):
                return {}
            lines = [line.replace(",", ".") for line in lines]
        with suppress(ValueError):
            delimiter, used = form.delimiter.strip(" ") or None, None if all_plain else plain
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2, usecols=used)
            return dict(zip(plain, values.T, strict=True)) if np.isfinite(values).all() else {}
        return {}

    def _rows_are_alike(self) -> bool:
        delimiter, first = self._form.delimiter, self._lines[0]
        if (
            delimiter == " "
            or len(trimmed(split(first, delimiter))) != self._form.width
            or min(self._form.shape)
        ):
            return False
        return (
            len({line.count(delimiter) for line in self._lines}) == 1
            and self._widest <= first.count(delimiter) + 1
        )

    @cached_property
    def _texts(self) -> list[str]:
        """Each column's cells as the lines of one text, which takes a tenth of the memory of a list."""
        parts: list[list[str]] = [[] for _ in range(self._widest)]
        rows = self._rows()
        while chunk := list(islice(rows, _CHUNK)):
            for part, cells in zip(parts, zip(*chunk, strict=True), strict=True):
                part.append("\n".join(cells))
        return ["\n".join(part) for part in parts]

    def _rows(self) -> Iterator[list[str]]:
        form, skipped = self._form, []
        for number, line in enumerate(self._lines, start=self._first):
            if BLANK.fullmatch(line):
                continue
            cells = split(line, form.delimiter)
            # A message that a microcontroller printed between its rows holds no value.
            if COMMENT.match(line) or (
                len(trimmed(cells)) < form.width and not shape_of(cells) and len(cells) < form.width
            ):
                skipped.append(number)
                continue
            count = (
                len(cells) if len(cells) <= self._widest else max(len(trimmed(cells)), self._widest)
            )
            if not form.width <= count <= self._widest:
                self._fault = (
                    self._fault
                    or f"line {number} has {count} cells where the others have {form.width}: mend or remove it"
                )
            self._numbers.append(number)
            yield cells[: self._widest] + [""] * (self._widest - len(cells))
        if skipped:
            more = f", and so are {len(skipped) - 1:,} more" if skipped[1:] else ""
            line = self._lines[skipped[0] - self._first].strip()[:40]
            self._sheet.note(f'line {skipped[0]} is no row, and is left out{more}: "{line}"')

    def _label(self, index: int) -> str:
        return f"column {self._first_column + index}"

    def is_dated(self, index: int) -> bool:
        return stamps.is_stamp(self.example(index))

    def example(self, index: int) -> str:
        row = self._form.sample[0]
        if index < len(row) and row[index]:
            return row[index]
        return self._texts[index][:4000].strip("\n").partition("\n")[0] if not self._plain else ""

    def unit(self, index: int) -> str:
        """The one that follows the values, in their cells or in a column of its own."""
        if unit := numbers.without_unit(self.example(index))[1]:
            return unit
        follows = (
            self.example(index + 1)
            if index in self._form.shape and index + 1 < self._widest
            else ""
        )
        if (
            index + 1 not in self._form.shape and len(follows) > 1 and known(follows)
        ) or follows in ("V", "s", "m"):
            return follows
        return ""

    def column(self, index: int, notes: list[str]) -> Values:
        if index in self._plain:
            return np.ascontiguousarray(self._plain[index])
        cells = self._texts[index].split("\n")
        if finding := formulas.refusal(self._texts[index]):
            raise Unusable(f"{self._label(index)}: {finding}")
        if self._fault:
            raise Unusable(self._fault)
        if self.is_dated(index):
            values = stamps.seconds(cells)
        elif not any(map(numbers.is_value, set(cells))) and any(cells):
            raise Words(
                f'{self._label(index)} holds words, such as "{next(filter(None, cells))[:40]}": choose another column'
            )
        else:
            values = self._values(index, cells, notes)
        self._check(index, cells, values)
        return values

    def _values(self, index: int, cells: list[str], notes: list[str]) -> Values:
        factors = np.ones(1)
        if unit := known(self.unit(index)):
            own = numbers.without_unit(self.example(index))[1]
            if own == "m" and " " not in self.example(index):
                mend = f"if the m means milli, give {self._sheet.choices.unit_flag('COLUMN', 'mm')} or the like"
                notes.append(
                    f'{self._label(index)}: "{self.example(index)}" is taken in metres: {mend}'
                )
            cells, written = map(list, zip(*map(numbers.without_unit, cells), strict=True))
            written = written if own else self._texts[index + 1].split("\n")
            ratios = {
                text: one.factor / unit.factor
                for text in set(written)
                if (one := known(text)) and one.si == unit.si
            }
            factors = np.array([ratios.get(text, np.nan) for text in written])
        text = "\n".join(cells)
        mark = self._decimal_mark(index, cells, notes) if "." in text or "," in text else "."
        plain = text if mark == "." else "?" if "." in text else text.replace(",", ".")
        if _PLAIN.fullmatch(plain):
            with suppress(ValueError):
                return np.asarray(np.array(plain.split("\n"), dtype=float) * factors)
        return np.asarray(
            np.array([numbers.number(cell, mark) for cell in cells], dtype=float) * factors
        )

    def _check(self, index: int, cells: list[str], values: Values) -> None:
        """A column may begin late and end early, but may have no other gaps but failed reads."""
        lacking = np.flatnonzero(~np.isfinite(values))
        filled = (
            [row for row, cell in enumerate(cells) if cell not in numbers.MISSING]
            if lacking.size
            else []
        )
        are_few = bool(short_gaps(np.isnan(values)).size)
        for row in lacking[(lacking >= filled[0]) & (lacking <= filled[-1])] if filled else ():
            if (are_few and cells[row] in numbers.MISSING - {""}) or self._is_failed_read(row):
                continue
            what = f'"{cells[row][:40]}" is not a number' if cells[row] else "is empty"
            raise Unusable(
                f"line {self._numbers[row]}, {self._label(index)}: {what}: mend or remove that line"
            )

    def _is_failed_read(self, row: int) -> bool:
        """Whether every value of the row is nan, but for the time before several signals."""
        cells = split(self._lines[self._numbers[row] - self._first], self._form.delimiter)
        columns = sorted(self._form.shape)
        signals = columns[1:] if len(columns) > 2 else columns
        return len(columns) > 1 and all(cells[index] in numbers.MISSING - {""} for index in signals)

    def _decimal_mark(self, index: int, cells: list[str], notes: list[str]) -> str:
        """A cell such as 9.000 may be nine, or nine thousand. Its column decides, or else the whole file."""
        if self._mark:
            return self._mark
        marked = [cell for cell in cells if "." in cell or "," in cell]
        votes = Counter(
            mark for cell in marked[:: len(marked) // 200 + 1] for mark in numbers.evidence([cell])
        )
        if own := [mark for mark, _ in votes.most_common(1)] or sorted(numbers.evidence(marked)):
            doubtful = next(
                (cell for cell in marked if own[0] not in cell and len(numbers.marks(cell)) == 2),
                None,
            )
            # "1,015.5" shows that the column groups its thousands, so "1,032" does too.
            if (
                doubtful is None
                or self._sheet.choices.decimal
                or any("." in cell and "," in cell for cell in marked)
            ):
                return own[0]
            raise Unusable(
                f'{self._label(index)}: "{doubtful}" has another decimal mark than the rest: export with one mark'
            )
        example = next(filter(numbers.marks, marked), None)
        if example is None:
            return "."
        if self._sheet.choices.decimal:
            return MARKS[self._sheet.choices.decimal]
        inside, other = (".", ",") if "." in example else (",", ".")
        alike = not any(other in cell for cell in marked)
        if alike and (
            self._evidence == {inside}
            or (not self._evidence and inside == "." and self._form.delimiter != ";")
        ):
            return inside
        if (
            alike
            and inside not in self._evidence
            and sum(bool(re.fullmatch("-?[1-9][0-9]{2}", cell)) for cell in cells) > 2
        ):
            notes.append(
                f'{self._label(index)} also has whole numbers below 1000, so "{example}" is taken for thousands'
            )
            return other
        if mark := _continuous_mark(cells):
            value = numbers.number(example, mark)
            notes.append(
                f'{self._label(index)}: "{example}" is taken for {value:g}, as the numbers beside it show'
            )
            return mark
        raise self._doubt(index, example)

    def _doubt(self, index: int, example: str) -> InputError:
        flag = self._sheet.choices.flag
        readings = (
            f"{flag('decimal', name)} to read {numbers.number(example, MARKS[name]):g}"
            for name in ("point", "comma")
        )
        return Doubt(
            f'{self._label(index)}: "{example}" leaves the decimal mark in doubt: give {", or ".join(readings)}'
        )


def _continuous_mark(cells: list[str]) -> str | None:
    """The decimal mark with which the doubtful cells join up with those that have none, if one plainly does."""
    has_mark = np.array(["." in cell or "," in cell for cell in cells])
    borders = np.flatnonzero(np.diff(has_mark))
    leaps = {}
    for mark in ".,":
        steps = np.diff(np.array([numbers.number(cell, mark) for cell in cells], dtype=float))[
            borders
        ]
        steps = steps[~np.isnan(steps)]
        if len(steps) < _FEWEST_BORDERS:
            return None
        leaps[mark] = float(np.median(np.abs(steps)))
    best = min(leaps, key=leaps.__getitem__)
    # Between zeros, the smaller reading always leaps less.
    plain = np.array(
        [numbers.number(cell, best) for cell in np.array(cells)[~has_mark]], dtype=float
    )
    joins_up = leaps[best] <= np.nanmax(np.abs(plain))
    return best if joins_up and _PLAINLY * leaps[best] < max(leaps.values()) else None
