"""A grid of text, and the title of a metric in one."""

from rich.table import Table
from rich.text import Text

from rtctl.errors import printable


def grid(titles: list[str], rows: list[list[str]]) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for index, title in enumerate(titles):
        table.add_column(
            Text(printable(title)), justify="right" if index else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def metric_title(name: str) -> str:
    """The names of axes and signals stay as they are."""
    axis, dot, metric = name.rpartition(".")
    return name if name.endswith(")") else axis + dot + metric.replace("_", " ")
