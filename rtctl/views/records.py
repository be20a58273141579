"""Prints how another program's record is read, for `rtctl show`."""

from rich.console import Group
from rich.table import Table
from rich.text import Text

from rtctl.errors import printable
from rtctl.importers.description import ColumnDescription, RecordDescription
from rtctl.views.formatting import format_quantity, name_value_table


def format_record(record: RecordDescription) -> Group:
    """Returns the record's size and rate, a table of its columns, and its notes."""
    timing = "without a time"
    if record.step:
        timing = f"{format_quantity(record.step, 's')} apart ({1 / record.step:.6g} Hz)"
    summary = name_value_table([("record", record.file), ("rows", f"{record.rows:,}, {timing}")])
    table = _column_table(record)
    if not record.notes:
        return Group(summary, "", table)
    return Group(
        summary, "", table, "", name_value_table([("note", note) for note in record.notes])
    )


def _column_table(record: RecordDescription) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for title in ("", "column", "unit"):
        table.add_column(title, overflow="fold")
    for title in ("from", "to"):
        table.add_column(title, justify="right", overflow="fold")
    table.add_column("", overflow="fold")
    for column in record.columns:
        cells = [
            str(column.number),
            column.name,
            column.unit or "-",
            f"{column.min:.6g}",
            f"{column.max:.6g}",
            _remarks(column, record),
        ]
        table.add_row(*(Text(printable(cell)) for cell in cells))
    return table


def _remarks(column: ColumnDescription, record: RecordDescription) -> str:
    """Says whether the column is the time, and where its length or step is not the record's."""
    remarks = []
    if column.is_time:
        remarks.append("the time")
    if column.rows != record.rows:
        remarks.append(f"{column.rows:,} rows")
    if column.step and format_quantity(column.step, "s") != format_quantity(record.step, "s"):
        remarks.append(f"{format_quantity(column.step, 's')} apart")
    return ", ".join(remarks)
