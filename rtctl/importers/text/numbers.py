"""Reads a cell as a number, with either decimal mark and with or without thousands separators."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from rtctl.importers.formulas import is_placeholder
from rtctl.importers.text.stamps import is_stamp
from rtctl.units.records import parse_record_unit

NAN_CELLS = frozenset(("nan", "NaN", "NAN", "-nan", "NA"))
MISSING_CELLS = NAN_CELLS | {""}

_MAX_LENGTH = 80  # characters


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{separator}' ][0-9]{{3}})+"
    mantissa = rf"(?:{grouped}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[+-]?(?:{mantissa})(?:[eEdD][+-]?[0-9]+)?")  # d is Fortran's exponent


# Both are by decimal mark.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans(",dD", ".ee", ".' ")}
_TO_ASCII = str.maketrans("−\u00a0\u202f’０１２３４５６７８９．－＋", "-  '0123456789.-+")
_NUMBER_WITH_UNIT = re.compile(
    r"([-+−]?[0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?) ?((?:[^\W\d_]|[°%])[^\s,;]*)"
)


class CellParts(NamedTuple):
    number: str
    unit: str


def possible_marks(cell: str) -> set[str]:
    """Returns the decimal marks with which the cell is a number.

    "1,234" and "12" allow both, "0,5" allows one, and a word none.
    """
    if len(cell) > _MAX_LENGTH:
        return set()
    cell = cell.translate(_TO_ASCII)
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)}


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Returns each decimal mark that is the only possible one for some cell."""
    proven = set()
    for cell in cells:
        marks = possible_marks(cell)
        if len(marks) == 1:
            proven |= marks
    return proven


def split_unit(cell: str) -> CellParts:
    """Splits a cell such as "1.5 mV". Any other cell comes back whole, with no unit."""
    if len(cell) <= _MAX_LENGTH and not cell[-1:].isdigit():
        match = _NUMBER_WITH_UNIT.fullmatch(cell)
        if match and parse_record_unit(match[2]):
            return CellParts(match[1], match[2])
    return CellParts(cell, "")


def is_value(cell: str) -> bool:
    """Returns whether the cell is data: a number, nan, a time of day or a formula's placeholder."""
    if possible_marks(cell) or possible_marks(split_unit(cell).number):
        return True
    return cell.lower() in ("nan", "inf", "-inf") or is_stamp(cell) or is_placeholder(cell)


def parse_number(cell: str, mark: str) -> float | None:
    """Returns the cell's value with that decimal mark, or None if it is then no number."""
    cell = cell.translate(_TO_ASCII)
    if len(cell) <= _MAX_LENGTH and _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    return None


def parse_ungrouped_number(cell: str) -> float | None:
    """Returns the value of a cell in which both a point and a comma are decimal marks, or None."""
    return parse_number(cell.replace(",", "."), ".")
