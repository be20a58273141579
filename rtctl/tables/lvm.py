"""LabVIEW's text format: a file header, then segments that each may have a header of their own."""

import math
import re
from dataclasses import replace
from pathlib import Path

from rtctl.errors import InputError
from rtctl.tables import numbers
from rtctl.tables.delimited import Lines, read_delimited
from rtctl.tables.table import Sheet

_SETTING = re.compile(r"[A-Za-z*]")


def read_lvm(path: Path, lines: Lines) -> Sheet:
    delimiter = "," if lines[0][1].startswith("LabVIEW Measurement,") else "\t"
    settings: dict[str, list[str]] = {}
    rows: Lines = []
    starts: list[tuple[int, float | None]] = []  # of each segment: the rows before it, and its X0
    special = False
    for number, line in lines:
        key, *values = (cell.strip() for cell in line.split(delimiter))
        special = special or key == "***Start_Special***"
        if special:
            special = key != "***End_Special***"
        elif not _SETTING.match(line):
            rows += [(number, line)] if line.strip(f"{delimiter} ") else []
        elif key == "X_Value" and key not in settings:
            rows = [(number, line)]
        if key == "X0":
            starts.append((max(len(rows) - 1, 0), _first_number(values)))
        settings.setdefault(key, values)
    if "X_Value" not in settings:
        raise InputError(f"{path}: has no line of titles beginning with X_Value: save it again with segment headers")

    # The header's count of samples is only that of the first write, so it is not used.
    table = read_delimited(path, rows, delimiter, _mark(settings))
    step = _first_number(settings.get("Delta_X", []))
    if len({cell for cell in settings.get("Delta_X", []) if cell}) > 1:
        raise table.error("its channels have different time steps: save the two that belong together")
    if "Time" not in settings.get("X_Dimension", ["Time"]):
        step = None
    units = ["s", *settings.get("Y_Unit_Label", []), *[""] * len(table.channels)]
    table.channels = [replace(c, stated_unit=unit, step=step) for c, unit in zip(table.channels, units, strict=False)]
    if not rows[1][1].split(delimiter)[0]:
        table.channels[0] = replace(table.channels[0], title="(empty)")
        for before, start in starts[1:]:
            expected = (starts[0][1] or 0.0) + before * (step or 0.0)
            if not math.isclose(start or 0.0, expected, rel_tol=1e-3, abs_tol=step or 0.0):
                raise table.error(f"a segment after sample {before} does not continue the one before: save one segment")
    return table


def _mark(settings: dict[str, list[str]]) -> str | None:
    stated = settings.get("Decimal_Separator", [""])[0]
    return stated if stated in (".", ",") else None


def _first_number(cells: list[str]) -> float | None:
    return numbers.number(next((cell for cell in cells if cell), "").replace(",", "."), ".")
