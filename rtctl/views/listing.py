"""One row for each of many logs, on a terminal and in a CSV file."""

import re
import textwrap
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from rich.table import Table
from rich.text import Text

from rtctl.analysis.run_summary import ListedLog, RunSummary
from rtctl.errors import printable
from rtctl.views.formatting import STATUS_COLOURS, one_line, quantity

_MOST_SETTINGS = 4
LONGEST_NOTE = 100
_LONGEST_NAME = 24
_DATED = re.compile(
    r"^\d{4}-\d\d-\d\d_(?=\d{6}_.)"
)  # as `rtctl run` names a log. The time tells its file from others


def listing_table(logs: Sequence[ListedLog], width: int) -> Table:
    mixed = len({log.summary.simulated for log in logs if log.summary}) > 1
    caption = Text(_caption(logs))
    rows = [_cells(log, marked=mixed) for log in logs]
    titles = ("log", "date", "status", "rms error", "peak error")[: 5 if width >= 110 else 4]
    table = Table(
        box=None,
        pad_edge=False,
        padding=(0, 1),
        header_style="dim",
        caption=caption,
        caption_justify="left",
    )
    for column, title in enumerate(titles):
        longest = max(
            len(line)
            for text in (title, *(row[column].plain for row in rows))
            for line in text.split("\n")
        )
        table.add_column(
            title, width=min(longest, _LONGEST_NAME + max(0, width - 100) // 2), overflow="fold"
        )
        width -= (table.columns[-1].width or 0) + 2
    table.add_column("settings that differ; note", max_width=max(width, 12), overflow="fold")
    for row in rows:
        table.add_row(*row[: len(titles)], row[-1])
    return table


def _caption(logs: Sequence[ListedLog]) -> str:
    summaries = [log.summary for log in logs if log.summary]
    if not summaries:
        return ""
    span = next((summary.span for summary in summaries if summary.span), None)
    over = "over the whole experiment"
    if span:
        over = f"from {span[0]:g} s" + (f" to {span[1]:g} s" if span[1] else "")
    if not (span and span[1]) and any(summary.status == "stopped" for summary in summaries):
        over += ", or until a stop"
    kinds = "HARDWARE"
    if all(summary.simulated for summary in summaries):
        kinds = "all SIMULATED"
    elif any(summary.simulated for summary in summaries):
        kinds = "HARDWARE, but those marked *"
    count = "1 log" if len(logs) == 1 else f"{len(logs):,} logs"
    return f"{count}, {kinds}; errors {over}"


def _cells(log: ListedLog, *, marked: bool) -> list[Text]:
    summary = log.summary
    name = _DATED.sub("…", Path(log.run.log).stem)
    if marked and summary and summary.simulated:
        name += "*"
    status = Text(printable(log.run.status), style=STATUS_COLOURS.get(log.run.status, "bold red"))
    settings = [f"{_end_of(key)}={_short(value)}" for key, value in log.settings.items()]
    if len(settings) > _MOST_SETTINGS:
        settings[_MOST_SETTINGS - 1 :] = [f"and {len(settings) - _MOST_SETTINGS + 1} more"]
    remark = one_line(
        str(summary.note or "") if summary else re.sub(r" \(.*\)", "", log.run.stop_reason)
    )
    if len(remark) > LONGEST_NOTE:
        remark = remark[: LONGEST_NOTE - 1] + "…"
    parts = ((" ".join(settings), "cyan"), (remark, ""))
    rest = Text("; ").join(Text(printable(text), style=style) for text, style in parts if text)
    errors = [_errors(summary, metric) for metric in ("rms_error", "peak_error")]
    return [Text(printable(name)), Text(_date(summary)), status, *errors, rest]


def _end_of(key: str) -> str:
    parts = key.split(".")
    return ".".join(parts[-3:] if any(part.isdigit() for part in parts[-2:]) else parts[-2:])


def _date(summary: RunSummary | None) -> str:
    if summary is None or summary.started is None:
        return "-"
    try:
        started = datetime.fromisoformat(summary.started).astimezone()
    except (TypeError, ValueError, OverflowError):
        return "-"
    return (
        f"{started:%m-%d %H:%M:%S}"
        if started.year == datetime.now().year
        else f"{started:%Y-%m-%d}"
    )


def _short(value: str) -> str:
    number, space, unit = value.partition(" ")
    try:
        return f"{float(number):.5g}{unit}"
    except ValueError:
        return textwrap.shorten(number + space + unit, 30, placeholder="…")


def _errors(summary: RunSummary | None, metric: str) -> Text:
    """A line for each axis."""
    if summary is None:
        return Text("-")
    lines = [
        f"{name.rpartition('.')[0]} {quantity(value, summary.units[name])}".strip()
        for name, value in summary.metrics.items()
        if name.endswith(metric) and value is not None
    ]
    return Text("\n".join(map(printable, lines)) or "-")


def listing_columns(logs: Sequence[ListedLog]) -> dict[str, list[object]]:
    """In SI units."""
    rows = []
    for log in logs:
        names = ("log", "started", "name", "status", "simulated", "note")
        row: dict[str, object] = {name: getattr(log.run, name, None) for name in names}
        if summary := log.summary:
            row |= {
                f"{name} [{summary.units[name]}]": value for name, value in summary.metrics.items()
            }
        row |= dict(_column(key, value) for key, value in log.settings.items())
        rows.append(row | {"stop_reason": log.run.stop_reason})
    return {
        key: [row.get(key) for row in rows]
        for key in dict.fromkeys(key for row in rows for key in row)
    }


def _column(key: str, text: str) -> tuple[str, float | str]:
    """A frequency is written with its unit, which goes into the title."""
    number, _, unit = text.partition(" ")
    try:
        return (f"{key} [{unit}]", float(number)) if unit in ("rad/s", "Hz") else (key, float(text))
    except ValueError:
        return key, text
