"""Reads Excel's .xlsx. Each sheet is read as the text that it would export, with all its digits."""

import datetime
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

from rtctl.errors import InputError, printable
from rtctl.importers import formulas
from rtctl.importers.choices import ReadOptions
from rtctl.importers.formulas import CellPosition
from rtctl.importers.joining import join_sheets
from rtctl.importers.limits import MAX_CELLS, MAX_COLUMNS, check_bytes
from rtctl.importers.sheet import AmbiguityError, Sheet
from rtctl.importers.text import numbers
from rtctl.importers.text.delimited import read_delimited

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(path: Path, choices: ReadOptions) -> Sheet:
    """Joins the worksheets that hold a table, and notes the others."""
    texts = _export_worksheets(path)
    formula_findings = {
        title: formulas.describe_first_placeholder(text) for title, text in texts.items()
    }
    parts = {}
    refusals = []
    for title, text in texts.items():
        name = f"{path}, sheet {title}"
        try:
            parts[title] = read_delimited(name, text, choices)
        except AmbiguityError:
            raise
        except InputError as error:
            finding = formula_findings[title]
            refusals.append(InputError(f"{name}: {finding}") if finding else error)
    if not texts:
        raise InputError(f"{path}: all its sheets are empty: name another file")
    if not parts:
        raise refusals[0]
    sheet = join_sheets(str(path), parts)
    sheet.name = str(path)
    for refusal in refusals:
        sheet.note(f"left out: {str(refusal).removeprefix(f'{path}, ')}")
    # A formula above or below the rows refuses no column, and so needs a warning.
    for title, finding in formula_findings.items():
        if finding:
            sheet.warnings.append(printable(f"sheet {title}: {finding}"))
    return sheet


def _export_worksheets(path: Path) -> dict[str, str]:
    """Returns the text of each worksheet that is not empty, by its title."""
    try:
        texts = _read_with_openpyxl(path)
    except ImportError:
        raise InputError(
            f"{path}: reading a workbook needs the xlsx extra: pip install openpyxl"
        ) from None
    except InputError:
        raise
    except Exception as error:  # the library raises nearly anything for a damaged file
        raise InputError(
            f"{path}: cannot be read as a workbook ({printable(error)[:200]}): save it as CSV"
        ) from None
    return {title: text for title, text in texts.items() if text.strip()}


def _read_with_openpyxl(path: Path) -> dict[str, str]:
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        check_bytes(path, sum(member.file_size for member in archive.infolist()))
        has_formulas = formulas.has_formulas(archive)
        zeros_are_suspect = formulas.asks_for_calculation(archive)
    with (
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),
        closing(load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        texts = {sheet.title: _export_worksheet(path, sheet, {}) for sheet in book.worksheets}
        if not has_formulas:
            return texts
        with closing(load_workbook(file, read_only=True)) as formula_book:
            for sheet, formula_sheet in zip(book.worksheets, formula_book.worksheets, strict=True):
                formula_sheet.reset_dimensions()
                uncalculated = formulas.find_uncalculated(
                    sheet, formula_sheet, zeros_are_suspect=zeros_are_suspect
                )
                if uncalculated:
                    texts[sheet.title] = _export_worksheet(path, sheet, uncalculated)
    return texts


def _export_worksheet(
    path: Path,
    sheet: "Worksheet",
    uncalculated: Mapping[CellPosition, str],
    *,
    without_marks: bool = False,
) -> str:
    """Returns the worksheet's cells between tabs.

    If some numbers are stored as text, it starts again and writes the true numbers
    `without_marks`, as in 125e-2, since they say nothing of those texts' decimal mark.
    """
    sheet.reset_dimensions()  # some programs state them wrongly, and rows would be lost
    lines = []
    cell_count = 0
    rows_have_begun = False
    for row_number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        cell_count += len(row) + 1  # an empty row counts too
        if cell_count > MAX_CELLS:
            raise InputError(
                f"{path}: has more than the limit of {MAX_CELLS:,} cells in a sheet: save it as CSV"
            )
        if not without_marks and any(map(_is_text_number_with_mark, row)):
            return _export_worksheet(path, sheet, uncalculated, without_marks=True)
        cells = [_format_cell(value, without_marks) for value in row]
        if uncalculated:
            _insert_placeholders(cells, row_number, uncalculated, may_be_titles=not rows_have_begun)
            rows_have_begun = rows_have_begun or _is_mostly_values(cells)
        lines.append("\t".join(cells).rstrip("\t"))
    return _join_lines(lines)


def _is_mostly_values(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return len(list(filter(numbers.is_value, filled))) > len(filled) / 2


def _join_lines(lines: list[str]) -> str:
    """Pads the lines to the same number of cells, and joins them."""
    tab_count = min(max((line.count("\t") for line in lines), default=0), MAX_COLUMNS)
    # A single column may hold the lines of a CSV file. It does not if commas are only in numbers.
    if not tab_count and all(numbers.possible_marks(line) for line in lines if "," in line):
        lines = [f'"{line}"' if "," in line else line for line in lines]
    return "".join(line + "\t" * (tab_count - line.count("\t")) + "\n" for line in lines)


def _insert_placeholders(
    cells: list[str],
    row_number: int,
    uncalculated: Mapping[CellPosition, str],
    *,
    may_be_titles: bool,
) -> None:
    """Replaces the row's uncalculated cells: by words if the row looks like the titles."""
    formula_names = {}
    other_cells = []
    for index, cell in enumerate(cells):
        name = uncalculated.get(CellPosition(row_number, index + 1))
        if name:
            formula_names[index] = name
        elif cell:
            other_cells.append(cell)
    make_placeholder = formulas.value_placeholder
    is_mostly_other_cells = len(other_cells) >= len(formula_names)
    if may_be_titles and is_mostly_other_cells and not any(map(numbers.is_value, other_cells)):
        make_placeholder = formulas.title_placeholder
    for index, name in formula_names.items():
        cells[index] = make_placeholder(name)


def _is_text_number_with_mark(value: object) -> bool:
    if not isinstance(value, str) or not ("," in value or "." in value):
        return False
    return bool(numbers.possible_marks(value.strip()))


def _format_cell(value: object, without_marks: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        return _format_without_mark(value) if without_marks else _format_with_point(value)
    if isinstance(value, datetime.timedelta):
        total_minutes, seconds = divmod(value.seconds, 60)
        hours, minutes = divmod(total_minutes, 60)
        return f"{value.days} days {hours}:{minutes:02}:{seconds:02}.{value.microseconds:06}"
    return " ".join(str(value).split())


def _format_with_point(value: float) -> str:
    text = repr(value)
    has_three_decimals = text[-4:-3] == "."
    # 1.234 could be over a thousand, but 1.2340 cannot.
    return text + "0" if has_three_decimals else text


def _format_without_mark(value: float) -> str:
    is_negative, digits, exponent = Decimal(repr(value)).as_tuple()
    sign = "-" if is_negative else ""
    return f"{sign}{''.join(map(str, digits))}e{exponent}"
