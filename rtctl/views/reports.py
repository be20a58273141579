"""Formats a table with a row of titles, as a comparison of logs and the studies' reports use."""

from rich.table import Table
from rich.text import Text

from rtctl.errors import printable


def grid(titles: list[str], rows: list[list[str]]) -> Table:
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
