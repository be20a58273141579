"""Formats quantities and small tables for the terminal. Every command's report builds on these."""

import math
from collections.abc import Sequence

from rich.table import Table
from rich.text import Text

from rtctl.errors import printable

Row = tuple[str, str | Text]  # a name and its value

_STATUS_STYLES = {"completed": "green", "stopped": "yellow"}
# The units that take a prefix, each with the smallest number that is shown before it.
_SMALLEST_NUMBER = {"m": 0.1, "rad": 0.1, "s": 1.0}
_PREFIXES = {"": 1.0, "m": 1e-3, "µ": 1e-6}


def status_style(status: str) -> str:
    """Returns the rich style for a run's status."""
    return _STATUS_STYLES.get(status, "bold red")


def format_hertz(omega: float) -> str:
    """Formats an angular frequency, given in rad/s, in Hz to three significant digits."""
    rounded = float(f"{omega / math.tau:.3g}")  # rounded apart, so that 1230 gets no exponent
    return f"{rounded:g} Hz"


def format_quantity(value: float | None, unit: str) -> str:
    """Formats an SI value to four significant digits. Lengths, angles and times get a prefix."""
    if value is None:
        return "none"
    value = float(f"{value:.4g}")  # rounded first, so that the prefix suits the rounded value
    if unit not in _SMALLEST_NUMBER or value == 0:
        return f"{value:.4g} {unit.replace('^2', '²')}".strip()
    for prefix, scale in _PREFIXES.items():
        if abs(value) >= scale * _SMALLEST_NUMBER[unit]:
            return f"{value / scale:.4g} {prefix}{unit}"
    return f"{value / 1e-9:.4g} n{unit}"


def one_line(text: str) -> str:
    """Joins the lines of a text with semicolons, and collapses its white space."""
    lines = [" ".join(line.split()) for line in text.splitlines()]
    return "; ".join(line for line in lines if line)


def name_value_table(rows: Sequence[Row]) -> Table:
    """Returns a table of names and values. A string is shown as it is, never as rich's markup."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for name, value in rows:
        if not isinstance(value, Text):
            value = Text(printable(value))
        table.add_row(Text(printable(name)), value)
    return table


def titled_table(titles: list[str], rows: list[list[str]]) -> Table:
    """Returns a table whose first column is aligned left, and the others right."""
    table = Table(box=None, pad_edge=False, header_style="dim")
    table.add_column(Text(printable(titles[0])), justify="left", overflow="fold")
    for title in titles[1:]:
        table.add_column(Text(printable(title)), justify="right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def metric_title(name: str) -> str:
    """Turns `x.rms_error` into "x.rms error". The names of axes and signals keep their `_`."""
    if name.endswith(")"):  # rms(SIGNAL) or peak(SIGNAL)
        return name
    axis, dot, metric = name.rpartition(".")
    return axis + dot + metric.replace("_", " ")
