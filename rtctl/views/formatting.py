"""Quantities and small tables as text."""

import math
from typing import Any

from rich.table import Table
from rich.text import Text

from rtctl.errors import printable

STATUS_COLOURS = {"completed": "green", "stopped": "yellow"}


def hertz(omega: float) -> str:
    return f"{float(f'{omega / math.tau:.3g}'):g} Hz"


def quantity(value: float | None, unit: str) -> str:
    if value is None:
        return "none"
    value = float(f"{value:.4g}")
    if unit in ("m", "rad", "s") and value:
        for prefix, scale in (("", 1.0), ("m", 1e-3), ("µ", 1e-6), ("n", 1e-9)):
            if abs(value) >= scale * (1 if unit == "s" else 0.1) or prefix == "n":
                return f"{value / scale:.4g} {prefix}{unit}"
    return f"{value:.4g} {unit.replace('^2', '²')}".strip()


def pairs(rows: list[tuple[str, str | Text]]) -> Table:
    """Names on the left and values on the right. Values stay text, whatever they hold."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for name, value in rows:
        table.add_row(
            Text(printable(name)), value if isinstance(value, Text) else Text(printable(value))
        )
    return table


def one_line(note: str) -> str:
    return "; ".join(" ".join(line.split()) for line in note.splitlines() if line.strip())


def replay_table(facts: dict[str, Any]) -> Table:
    rows: list[tuple[str, str | Text]]
    if facts["identical"]:
        rows = [
            ("replay", Text(f"identical, bit for bit, over {facts['rows']:,} rows", style="green"))
        ]
    else:
        first = f"differs from tick {facts['first_difference']} on, first in {facts['signal']}"
        rows = [("replay", Text(printable(first), style="yellow"))]
        for name, difference in facts["differences"].items():
            sizes = ", ".join(
                f"{size} {quantity(difference[size], facts['units'][name])}"
                for size in ("rms", "peak")
            )
            rows.append((f"{name} difference", f"{sizes}, over {facts['rows']:,} rows"))
    return pairs(rows + [("note", note) for note in facts["notes"]])


def findings_table(facts: dict[str, Any]) -> Table:
    styles = {"ok": "green", "note": "dim", "warning": "yellow", "problem": "bold red"}
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for finding in facts["findings"]:
        text = finding["text"] + (f"\nmend: {finding['mend']}" if finding["mend"] else "")
        level = Text(finding["level"], style=styles[finding["level"]])
        table.add_row(level, Text(printable(finding["topic"])), Text(printable(text)))
    verdict = f"this PC {'can' if facts['ok'] else 'CANNOT yet'} run {facts['rig']}"
    table.add_row("", "verdict", Text(printable(verdict), style="bold"))
    return table
