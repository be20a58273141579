"""Finds a workbook's formulas that no spreadsheet has calculated, as a script leaves them.

openpyxl saves no value with a formula. XlsxWriter saves a 0 with each, and asks for a calculation
on loading. `workbook` puts a placeholder for each such cell into its sheet's text, and the reader
of text then refuses the columns that hold one.
"""

import re
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[\s>/]")
_CALCULATE_ON_LOAD = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_PLACEHOLDER = re.compile(r"formula@([A-Z]{1,3}[0-9]+)")


class CellPosition(NamedTuple):
    row: int  # from 1
    column: int  # from 1


def value_placeholder(cell_name: str) -> str:
    """Returns text that counts as a value, so that its line is still a row."""
    return f"formula@{cell_name}"


def title_placeholder(cell_name: str) -> str:
    """Returns text that counts as a word, so that its line can still be the titles."""
    return f"({value_placeholder(cell_name)})"


def is_placeholder(cell: str) -> bool:
    """Returns whether the cell is a `value_placeholder`."""
    return bool(_PLACEHOLDER.fullmatch(cell))


def describe_first_placeholder(text: str) -> str | None:
    """Returns the finding and the remedy for the text's first placeholder, if it has one."""
    match = _PLACEHOLDER.search(text)
    if not match:
        return None
    return (
        f"the formula in cell {match[1]} has no saved value: "
        "open the workbook in a spreadsheet, recalculate it and save it"
    )


def has_formulas(archive: zipfile.ZipFile) -> bool:
    """Searches the XML for a formula, which spares most workbooks a second reading."""
    names = [name for name in archive.namelist() if name.endswith(".xml")]
    return any(_FORMULA_TAG.search(archive.read(name)) for name in names)


def asks_for_calculation(archive: zipfile.ZipFile) -> bool:
    """Searches the XML, since openpyxl says this of any workbook that does not deny it."""
    names = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    return any(_CALCULATE_ON_LOAD.search(archive.read(name)) for name in names)


def find_uncalculated(
    with_values: "Worksheet", with_formulas: "Worksheet", *, zeros_are_suspect: bool
) -> dict[CellPosition, str]:
    """Returns the names of the uncalculated cells, from openpyxl's two readings of one sheet.

    With `zeros_are_suspect`, saved zeros count too, unless some formula has another result.
    """
    without_value = {}
    zeros = {}
    for formula, saved in _pair_formula_cells(with_values, with_formulas):
        position = CellPosition(formula.row, formula.column)
        if saved.value is None and saved.data_type != "str":  # an empty text is a result
            without_value[position] = formula.coordinate
        elif saved.value != 0:
            zeros_are_suspect = False
        elif zeros_are_suspect:
            zeros[position] = formula.coordinate
    if zeros_are_suspect:
        return without_value | zeros
    return without_value


def _pair_formula_cells(
    with_values: "Worksheet", with_formulas: "Worksheet"
) -> Iterator[tuple["Cell", "Cell"]]:
    """Yields each cell that has a formula, with the same cell's saved value."""
    rows = zip(with_formulas.iter_rows(), with_values.iter_rows(), strict=True)
    for formula_row, value_row in rows:
        for formula, saved in zip(formula_row, value_row, strict=True):
            if formula.data_type == "f":
                yield formula, saved
