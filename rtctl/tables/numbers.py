"""Cells as numbers, with either decimal mark, and clock times as seconds."""

import re
from collections.abc import Iterable

import numpy as np

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_GROUPED = r"[1-9][0-9]{{0,2}}(?:[{}' ][0-9]{{3}})+"
_FORMS = {
    mark: re.compile(rf"[+-]?(?:(?:{_GROUPED.format(other)}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")
    for mark, other in (".,", ",.")
}
_SIGNS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "’": "'"})
_PLAIN = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans(",dD", ".ee", ".' ")}
_CLOCK = re.compile(r"(?:([0-9]{4}-[0-9]{2}-[0-9]{2})[T ])?([0-9]{1,2}):([0-9]{2}):([0-9]{2}(?:[.,][0-9]+)?)Z?")


def marks(cell: str) -> set[str]:
    """The decimal marks with which `cell` is a number: "1,234" allows both, "0,5" one, and a word none."""
    cell = cell.translate(_SIGNS)
    return {mark for mark, form in _FORMS.items() if form.fullmatch(cell)}


def is_value(cell: str) -> bool:
    return bool(marks(cell) or _CLOCK.fullmatch(cell)) or cell.lower() in ("nan", "inf", "-inf")


def evidence(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be read with."""
    return {mark for cell in cells if len(allowed := marks(cell)) == 1 for mark in allowed}


def number(cell: str, mark: str) -> float | None:
    cell = cell.translate(_SIGNS)
    if _FORMS[mark].fullmatch(cell):
        return float(cell.translate(_PLAIN[mark]))
    return None


def clock_seconds(cell: str) -> float | None:
    """Since 2020, which leaves a float64 a resolution of 30 ns."""
    if not (match := _CLOCK.fullmatch(cell)):
        return None
    try:
        days = (np.datetime64(match[1]) - np.datetime64("2020-01-01")).astype(int) if match[1] else 0
    except ValueError:
        return None
    return float(86400 * days + 3600 * int(match[2]) + 60 * int(match[3]) + float(match[4].replace(",", ".")))
