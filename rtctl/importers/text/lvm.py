"""LabVIEW's text format: a file header, then segments that each may have a header of their own."""

import math
import re
from dataclasses import replace

from rtctl.errors import InputError
from rtctl.importers.choices import Choices
from rtctl.importers.table import Sheet
from rtctl.importers.text import numbers
from rtctl.importers.text.delimited import read_delimited

_SETTING = re.compile(r"[A-Za-z*]")


def read_lvm(name: str, text: str, choices: Choices) -> Sheet:
    delimiter = "," if text.startswith("LabVIEW Measurement,") else "\t"
    settings: dict[str, list[str]] = {}
    kept: list[str] = []  # with every other line blank, so that each keeps its number
    starts: list[tuple[int, float | None]] = []  # of each segment: the rows before it, and its X0
    special, rows, titles = False, 0, 0
    for line in text.split("\n"):
        kept.append("")
        special = special or line.startswith("***Start_Special***")
        if special:
            special = not line.startswith("***End_Special***")
        elif _SETTING.match(line):
            key, *values = (cell.strip() for cell in line.split(delimiter))
            if key == "X_Value" and not titles:
                kept[-1], titles = line, len(kept)
            elif key == "X_Value" and values != settings[key]:
                raise InputError(
                    f"{name}: line {len(kept)} begins a segment of other channels: save one segment"
                )
            elif key == "X0":
                starts.append((rows, _first_number(values)))
            settings.setdefault(key, values)
        elif titles and line.strip(f"{delimiter} "):
            kept[-1], rows = line, rows + 1
    if not titles:
        raise InputError(
            f"{name}: has no line of titles beginning with X_Value: save it again with segment headers"
        )

    # The header's count of samples is only that of the first write, so it is not used.
    sheet = read_delimited(
        name, "\n".join(kept), replace(choices, titles=titles), delimiter, _mark(settings)
    )
    sheet.choices = choices
    _describe_channels(sheet, settings)
    if not kept[titles:] or not next(filter(None, kept[titles:])).split(delimiter)[0]:
        sheet.channels[0].title, sheet.channels[0].filler = "(empty)", True
        step = _first_number(settings.get("Delta_X", [])) or 0.0
        for before, start in starts[1:]:
            if not math.isclose(
                start or 0.0, (starts[0][1] or 0.0) + before * step, rel_tol=1e-3, abs_tol=step
            ):
                raise sheet.error(
                    f"a segment after sample {before} does not continue the one before: save one segment"
                )
    return sheet


def _describe_channels(sheet: Sheet, settings: dict[str, list[str]]) -> None:
    """A setting has a cell above each channel."""
    timed = "Time" in settings.get("X_Dimension", ["Time"])
    for index, series in enumerate(sheet.channels):
        own = {key: values[index - 1 : index] for key, values in settings.items()}
        if series.title == "X_Value":
            series.stated_unit = (
                "s" if timed else "".join(settings.get("X_Unit_Label", [])[:1]) or "Hz"
            )
        else:
            series.stated_unit = "".join(own.get("Y_Unit_Label", []))
            series.step = _first_number(own.get("Delta_X", [])) if timed else None
            series.start = _first_number(own.get("X0", [])) or 0.0


def _mark(settings: dict[str, list[str]]) -> str | None:
    stated = settings.get("Decimal_Separator", [""])[0]
    return stated if stated in (".", ",") else None


def _first_number(cells: list[str]) -> float | None:
    return numbers.number(next((cell for cell in cells if cell), "").replace(",", "."), ".")
