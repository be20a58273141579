"""A workbook's formulas that no spreadsheet has calculated, as a script leaves them.

openpyxl saves no value with a formula. XlsxWriter saves a 0 with each, and asks for a calculation on loading.
"""

import re
import zipfile
from collections.abc import Iterator
from typing import Any

Place = tuple[int, int]  # row and column, from 1

REMEDY = "open the workbook in a spreadsheet, recalculate it and save it"
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_STAND_IN = re.compile(r"formula@([A-Z]{1,3}[0-9]+)")


def stand_in(cell_name: str) -> str:
    """Keeps such a cell's place among the values, in the text of its sheet."""
    return f"formula@{cell_name}"


def title_stand_in(cell_name: str) -> str:
    """Is a word, so that its row can still be the titles."""
    return f"({stand_in(cell_name)})"


def is_stand_in(cell: str) -> bool:
    return bool(_STAND_IN.fullmatch(cell))


def refusal(text: str) -> str | None:
    """Names the first such cell in the text, if there is one."""
    match = _STAND_IN.search(text)
    return match and f"the formula in cell {match[1]} has no saved value: {REMEDY}"


def has_formulas(archive: zipfile.ZipFile) -> bool:
    """A quick look, which spares most workbooks a second reading."""
    return any(
        _FORMULA.search(archive.read(name)) for name in archive.namelist() if name.endswith(".xml")
    )


def asks_for_calculation(archive: zipfile.ZipFile) -> bool:
    """From the XML, since openpyxl says so of any workbook that does not deny it."""
    names = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    return any(_CALCULATE_ON_LOAD.search(archive.read(name)) for name in names)


def uncalculated(
    with_values: Any, with_formulas: Any, *, zeros_are_suspect: bool
) -> dict[Place, str]:
    """The names of such cells, from openpyxl's two readings of one sheet."""
    without_value = {}
    zeros = {}
    for formula, saved in _formula_cells(with_values, with_formulas):
        place = (formula.row, formula.column)
        if saved.value is None and saved.data_type != "str":  # an empty text is a result
            without_value[place] = formula.coordinate
        elif saved.value != 0:
            zeros_are_suspect = False
        elif zeros_are_suspect:
            zeros[place] = formula.coordinate
    if zeros_are_suspect:
        return without_value | zeros
    return without_value


def _formula_cells(with_values: Any, with_formulas: Any) -> Iterator[tuple[Any, Any]]:
    for formula_row, value_row in zip(
        with_formulas.iter_rows(), with_values.iter_rows(), strict=True
    ):
        for formula, saved in zip(formula_row, value_row, strict=True):
            if formula.data_type == "f":
                yield formula, saved
