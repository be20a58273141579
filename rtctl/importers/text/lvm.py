"""Reads LabVIEW's text format: a file header, then segments that may each have their own header."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rtctl.errors import InputError
from rtctl.importers.choices import ReadOptions
from rtctl.importers.sheet import Sheet
from rtctl.importers.text.delimited import read_delimited
from rtctl.importers.text.numbers import parse_ungrouped_number
from rtctl.importers.text.rows import cell_at

_HEADER_LINE = re.compile(r"[A-Za-z*]")
_TIME_TITLE = "X_Value"
_START_TOLERANCE = 1e-3  # relative (empirical)


class _Segment(NamedTuple):
    rows_before: int
    start: float  # its X0


@dataclass
class _Contents:
    """A file with its headers taken out."""

    lines: list[str] = field(default_factory=list)  # blank but for the titles and the rows
    title_line: int = 0  # from 1
    settings: dict[str, list[str]] = field(default_factory=dict)  # as each key first occurs
    segments: list[_Segment] = field(default_factory=list)


def read_lvm(name: str, text: str, choices: ReadOptions) -> Sheet:
    """Returns the sheet of an .lvm file. Raises `InputError` if its segments do not join up."""
    delimiter = "," if text.startswith("LabVIEW Measurement,") else "\t"
    contents = _separate_headers(name, text, delimiter)
    mark = contents.settings.get("Decimal_Separator", [""])[0]
    # The header's count of samples is only that of the first write, so it is not used.
    sheet = read_delimited(
        name,
        "\n".join(contents.lines),
        replace(choices, titles=contents.title_line),
        delimiter,
        mark if mark in (".", ",") else None,
    )
    sheet.choices = choices
    _apply_channel_settings(sheet, contents.settings)
    first_row = next(filter(None, contents.lines[contents.title_line :]), "")
    has_time_column = bool(first_row.split(delimiter)[0])
    if not has_time_column:
        sheet.columns[0].title = "(empty)"
        sheet.columns[0].is_filler = True
        _check_segments_join(sheet, contents)
    return sheet


def _separate_headers(name: str, text: str, delimiter: str) -> _Contents:
    contents = _Contents()
    in_special_block = False
    row_count = 0
    for number, line in enumerate(text.split("\n"), start=1):
        kept = ""
        if in_special_block or line.startswith("***Start_Special***"):
            in_special_block = not line.startswith("***End_Special***")
        elif _HEADER_LINE.match(line):
            key, *values = (cell.strip() for cell in line.split(delimiter))
            if key == _TIME_TITLE and not contents.title_line:
                kept = line
                contents.title_line = number
            elif key == _TIME_TITLE and values != contents.settings[key]:
                raise InputError(
                    f"{name}: line {number} begins a segment of other channels: save one segment"
                )
            elif key == "X0":
                contents.segments.append(_Segment(row_count, _first_number(values) or 0.0))
            contents.settings.setdefault(key, values)
        elif contents.title_line and line.strip(f"{delimiter} "):
            kept = line
            row_count += 1
        contents.lines.append(kept)
    if not contents.title_line:
        raise InputError(
            f"{name}: has no line of titles beginning with X_Value: "
            "save it again with segment headers"
        )
    return contents


def _apply_channel_settings(sheet: Sheet, settings: dict[str, list[str]]) -> None:
    """Gives each column its unit, step and start. A setting has a cell above each channel."""
    x_is_time = "Time" in settings.get("X_Dimension", ["Time"])
    x_unit = "s"
    if not x_is_time:
        x_unit = cell_at(settings.get("X_Unit_Label", []), 0) or "Hz"
    for index, column in enumerate(sheet.columns):
        if column.title == _TIME_TITLE:
            column.stated_unit = x_unit
            continue
        # The key stands above the first column.
        cells = {key: cell_at(values, index - 1) for key, values in settings.items()}
        column.stated_unit = cells.get("Y_Unit_Label", "")
        column.start = parse_ungrouped_number(cells.get("X0", "")) or 0.0
        if x_is_time:
            column.step = parse_ungrouped_number(cells.get("Delta_X", ""))


def _check_segments_join(sheet: Sheet, contents: _Contents) -> None:
    """Raises unless each segment starts where the rows before it end, to within a step."""
    step = _first_number(contents.settings.get("Delta_X", [])) or 0.0
    for segment in contents.segments[1:]:
        expected = contents.segments[0].start + segment.rows_before * step
        if not math.isclose(segment.start, expected, rel_tol=_START_TOLERANCE, abs_tol=step):
            raise sheet.error(
                f"a segment after sample {segment.rows_before} does not continue the one before: "
                "save one segment"
            )


def _first_number(cells: list[str]) -> float | None:
    return parse_ungrouped_number(next(filter(None, cells), ""))
