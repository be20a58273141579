"""How another program's record is read, as text."""

from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from rtctl.errors import printable
from rtctl.views.formatting import pairs, quantity


def record_text(facts: dict[str, Any]) -> Group:
    """Of the object that `--json` prints."""
    step = facts["step"]
    timing = f", {quantity(step, 's')} apart ({1 / step:.6g} Hz)" if step else ", without a time"
    table = Table(box=None, pad_edge=False, header_style="dim")
    for title in ("", "column", "unit", "from", "to", ""):
        table.add_column(
            title, justify="right" if title in ("from", "to") else "left", overflow="fold"
        )
    for column in facts["columns"]:
        cells = [
            column["number"],
            column["name"],
            column["unit"] or "-",
            f"{column['min']:.6g}",
            f"{column['max']:.6g}",
        ]
        table.add_row(*(Text(printable(cell)) for cell in [*cells, _remark(column, facts)]))
    head = pairs([("record", facts["file"]), ("rows", f"{facts['rows']:,}{timing}")])
    notes = pairs([("note", note) for note in facts["notes"]])
    return Group(head, "", table, "", notes) if facts["notes"] else Group(head, "", table)


def _remark(column: dict[str, Any], facts: dict[str, Any]) -> str:
    remarks = ["the time"] if column["is_time"] else []
    if column["rows"] != facts["rows"]:
        remarks.append(f"{column['rows']:,} rows")
    if column["step"] and quantity(column["step"], "s") != quantity(facts["step"], "s"):
        remarks.append(f"{quantity(column['step'], 's')} apart")
    return ", ".join(remarks)
