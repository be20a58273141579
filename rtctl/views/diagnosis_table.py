"""What `rtctl doctor` has found, as a table."""

from collections.abc import Sequence

from rich.table import Table
from rich.text import Text

from rtctl.contract import Finding
from rtctl.errors import printable

_FINDING_STYLES = {"ok": "green", "note": "dim", "warning": "yellow", "problem": "bold red"}


def diagnosis_table(rig_name: str, findings: Sequence[Finding], *, can_run: bool) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for finding in findings:
        text = finding.text
        if finding.remedy:
            text += f"\nremedy: {finding.remedy}"
        level = Text(finding.level, style=_FINDING_STYLES[finding.level])
        table.add_row(level, Text(printable(finding.topic)), Text(printable(text)))
    ability = "can" if can_run else "CANNOT yet"
    table.add_row("", "verdict", Text(printable(f"this PC {ability} run {rig_name}"), style="bold"))
    return table
