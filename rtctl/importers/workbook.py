"""Excel's .xlsx. Each sheet is read as the text that it would export, with its numbers in full."""

import datetime
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import Any

from rtctl.errors import InputError, printable
from rtctl.importers import formulas
from rtctl.importers.choices import Choices
from rtctl.importers.joining import joined
from rtctl.importers.limits import MOST_CELLS, MOST_COLUMNS, check_bytes
from rtctl.importers.table import Doubt, Sheet
from rtctl.importers.text import numbers
from rtctl.importers.text.delimited import read_delimited


def read_workbook(path: Path, choices: Choices) -> Sheet:
    parts, refusals = {}, {}
    texts = _texts(path)
    for title, text in texts.items():
        try:
            parts[title] = read_delimited(f"{path}, sheet {title}", text, choices)
        except Doubt:
            raise
        except InputError as error:
            finding = formulas.refusal(text)
            refusals[title] = InputError(f"{path}, sheet {title}: {finding}") if finding else error
    if not parts:
        raise next(
            iter(refusals.values()),
            InputError(f"{path}: all its sheets are empty: name another file"),
        )
    sheet = joined(str(path), parts)
    sheet.name = str(path)
    for refusal in refusals.values():
        sheet.note(f"left out: {str(refusal).removeprefix(f'{path}, ')}")
    for title, text in texts.items():
        if finding := formulas.refusal(
            text
        ):  # also above or below the rows, where it refuses no column
            sheet.warnings.append(printable(f"sheet {title}: {finding}"))
    return sheet


def _texts(path: Path) -> dict[str, str]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise InputError(
            f"{path}: reading a workbook needs the xlsx extra: pip install openpyxl"
        ) from None
    try:
        with zipfile.ZipFile(path) as archive:
            check_bytes(path, sum(member.file_size for member in archive.infolist()))
            has_formulas = formulas.has_formulas(archive)
            zeros_are_suspect = formulas.asks_for_calculation(archive)
        with (
            path.open("rb") as file,
            warnings.catch_warnings(action="ignore"),
            closing(load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            texts = {sheet.title: _text(path, sheet, {}) for sheet in book.worksheets}
            if has_formulas:
                with closing(load_workbook(file, read_only=True)) as formula_book:
                    for sheet, formula_sheet in zip(
                        book.worksheets, formula_book.worksheets, strict=True
                    ):
                        formula_sheet.reset_dimensions()
                        if cells := formulas.uncalculated(
                            sheet, formula_sheet, zeros_are_suspect=zeros_are_suspect
                        ):
                            texts[sheet.title] = _text(path, sheet, cells)
    except InputError:
        raise
    except Exception as error:  # the library raises nearly anything for a damaged file
        raise InputError(
            f"{path}: cannot be read as a workbook ({printable(error)[:200]}): save it as CSV"
        ) from None
    return {title: text for title, text in texts.items() if text.strip()}


def _text(
    path: Path, sheet: Any, uncalculated: Mapping[formulas.Place, str], *, unmarked: bool = False
) -> str:
    """If some numbers are texts, the others are written `unmarked`: they say nothing of those texts' decimal mark."""
    sheet.reset_dimensions()  # some programs state them wrongly, and rows would be lost
    lines, cells, widest = [], 0, 0
    rows_began = False
    for row_number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        if (cells := cells + len(row) + 1) > MOST_CELLS:
            raise InputError(
                f"{path}: has more than the limit of {MOST_CELLS:,} cells in a sheet: save it as CSV"
            )
        if not unmarked and any(map(_is_number_with_mark, row)):
            return _text(path, sheet, uncalculated, unmarked=True)
        texts = [_cell(value, unmarked) for value in row]
        if uncalculated:
            cell_names = [uncalculated.get((row_number, index + 1)) for index in range(len(texts))]
            texts = _with_stand_ins(texts, cell_names, may_be_titles=not rows_began)
            rows_began = rows_began or sum(map(numbers.is_value, texts)) > sum(map(bool, texts)) / 2
        lines.append("\t".join(texts).rstrip("\t"))
        widest = max(widest, lines[-1].count("\t"))
    # One column may hold the lines of a CSV file. If its title has no comma, it does not.
    if not widest and all(numbers.marks(line) for line in lines if "," in line):
        lines = [f'"{line}"' if "," in line else line for line in lines]
    return "".join(
        line + "\t" * (min(widest, MOST_COLUMNS) - line.count("\t")) + "\n" for line in lines
    )


def _with_stand_ins(
    texts: list[str], cell_names: list[str | None], *, may_be_titles: bool
) -> list[str]:
    """`cell_names` has a name for each uncalculated formula in the row."""
    others = [text for text, name in zip(texts, cell_names, strict=True) if text and not name]
    stand_in = formulas.stand_in
    if (
        may_be_titles
        and len(others) >= sum(map(bool, cell_names))
        and not any(map(numbers.is_value, others))
    ):
        stand_in = formulas.title_stand_in
    return [stand_in(name) if name else text for text, name in zip(texts, cell_names, strict=True)]


def _is_number_with_mark(value: Any) -> bool:
    return (
        isinstance(value, str)
        and ("," in value or "." in value)
        and bool(numbers.marks(value.strip()))
    )


def _cell(value: Any, unmarked: bool) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float) and unmarked:
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(value, float):
        return repr(value) + "0" * (repr(value)[-4:-3] == ".")  # 1.234 could be a thousand and more
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.seconds, 60)
        return f"{value.days} days {minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
    return "" if value is None else " ".join(str(value).split())
