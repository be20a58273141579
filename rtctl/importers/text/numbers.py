"""Cells as numbers, with either decimal mark."""

import re
from collections.abc import Iterable

from rtctl.importers.formulas import is_stand_in
from rtctl.importers.text.stamps import is_stamp
from rtctl.importers.units import known

MISSING = frozenset(("", "nan", "NaN", "NAN", "-nan", "NA"))
_LONGEST = 80  # characters
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_GROUPED = r"[1-9][0-9]{{0,2}}(?:[{}' ][0-9]{{3}})+"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:{_GROUPED.format(other)}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_SIGNS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "’": "'"}) | str.maketrans(
    "０１２３４５６７８９．－＋", "0123456789.-+"
)
_PLAIN = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans(",dD", ".ee", ".' ")}
_WITH_UNIT = re.compile(r"([-+−]?[0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?) ?((?:[^\W\d_]|[°%])[^\s,;]*)")


def marks(cell: str) -> set[str]:
    """The decimal marks with which `cell` is a number: "1,234" allows both, "0,5" one, and a word none."""
    cell = cell.translate(_SIGNS)
    return {mark for mark, form in _FORMS.items() if len(cell) <= _LONGEST and form.fullmatch(cell)}


def without_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "1.5 mV". Any other comes back whole."""
    match = (
        _WITH_UNIT.fullmatch(cell) if len(cell) <= _LONGEST and not cell[-1:].isdigit() else None
    )
    return (match[1], match[2]) if match and known(match[2]) else (cell, "")


def is_value(cell: str) -> bool:
    if marks(without_unit(cell)[0]):
        return True
    return cell.lower() in ("nan", "inf", "-inf") or is_stamp(cell) or is_stand_in(cell)


def evidence(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be read with."""
    return {mark for cell in cells if len(allowed := marks(cell)) == 1 for mark in allowed}


def number(cell: str, mark: str) -> float | None:
    cell = cell.translate(_SIGNS)
    if len(cell) <= _LONGEST and _FORMS[mark].fullmatch(cell):
        return float(cell.translate(_PLAIN[mark]))
    return None
