"""A run's summary as a table, and several side by side."""

import textwrap
from collections.abc import Sequence

from rich.table import Table
from rich.text import Text

from rtctl.analysis.metrics import UNITS
from rtctl.analysis.run_summary import JudgedExpectation, RunSummary
from rtctl.errors import printable
from rtctl.log.layout import AxisLayout, qualified
from rtctl.views.formatting import STATUS_COLOURS, one_line, pairs, quantity
from rtctl.views.reports import grid

Row = tuple[str, str | Text]

_AXES_ABREAST = 4  # as many as fit 80 columns
_TITLES = {metric: metric.replace("_", " ") for metric in UNITS}


def summary_table(summary: RunSummary) -> Table:
    timing = summary.timing
    colour = STATUS_COLOURS.get(summary.status, "bold red")
    rows: list[Row] = [
        (
            "run",
            f"{summary.name}, {_kind(summary)} ({summary.driver}), {summary.rate:g} Hz, {timing.rows:,} rows",
        ),
        ("status", Text(printable(f"{summary.status}: {summary.stop_reason}"), style=colour)),
    ]
    rows += [("note", line) for line in str(summary.note or "").splitlines()]
    rows += [("change", f"at {event.time:.4f} s: {event.detail}") for event in summary.changes]
    if summary.span or summary.duration != 0:
        rows.append(("metrics", _span_of_metrics(summary, brief=False)))
    for first in range(0, len(summary.axes), _AXES_ABREAST):
        rows += _metric_rows(summary, summary.axes[first : first + _AXES_ABREAST])
    rows += [("expect", _verdict(expectation, summary)) for expectation in summary.expectations]
    rows += _timing_rows(summary) if timing.paced else [("timing", "unpaced")]
    if timing.gaps:
        gaps = f"{timing.gaps:,}, in which the output was held; the longest {quantity(timing.longest_gap, 's')}"
        rows.append(("gaps", Text(gaps, style="yellow")))
    rows += [("warning", Text(printable(warning), style="yellow")) for warning in summary.warnings]
    return pairs([*rows, ("log", summary.log)])


def comparison_table(summaries: Sequence[RunSummary]) -> Table:
    rows = [
        ["run", *(summary.name for summary in summaries)],
        ["rig", *map(_kind, summaries)],
        ["status", *(summary.status for summary in summaries)],
    ]
    if any(summary.trip_source for summary in summaries):
        rows.append(["tripped on", *(summary.trip_source or "-" for summary in summaries)])
    if any(summary.note for summary in summaries):
        notes = (one_line(str(summary.note or "-")) for summary in summaries)
        rows.append(["note", *(textwrap.shorten(note, 60, placeholder="…") for note in notes)])
    rows.append(["metrics", *(_span_of_metrics(summary, brief=True) for summary in summaries)])
    columns = [
        {axis.name: _metric_cells(summary, axis) for axis in summary.axes} for summary in summaries
    ]
    for axis in dict.fromkeys(name for column in columns for name in column):
        for title in _TITLES.values():
            cells = [column.get(axis, {}).get(title) for column in columns]
            if any(cells):
                rows.append([f"{axis} {title}".strip(), *(cell or "-" for cell in cells)])
    return grid(["log", *(summary.log for summary in summaries)], rows)


def _kind(summary: RunSummary) -> str:
    return "SIMULATED" if summary.simulated else "HARDWARE"


def _span_of_metrics(summary: RunSummary, *, brief: bool) -> str:
    start, end = summary.span or (0, None)
    duration = summary.duration
    absent = all(value is None for value in summary.metrics.values())
    if absent and duration and summary.span:
        return f"none, since the run covers only the part from {start:g} s to the end, at {duration:g} s"
    if absent and duration:
        return f"none, since the run ended early: `rtctl show --to {duration:.9g}` gives those until then"
    if absent and duration is None:
        return "none, since the run did not end: `rtctl show --to` gives those of a part"
    if end is not None:
        return f"from {start:g} s to {end:g} s"
    if start:
        return f"from {start:g} s to the end" + (f", at {duration:g} s" if duration else "")
    if not duration:
        return "over the whole experiment"
    if summary.status == "stopped":
        return f"from 0 s until it was stopped, at {duration:g} s"
    whole = f"from 0 s to {duration:g} s"
    return whole if brief else f"over the whole experiment, {whole}"


def _metric_cells(summary: RunSummary, axis: AxisLayout) -> dict[str, str]:
    """Each metric that the axis can have, by its title."""
    cells = {}
    for metric, title in _TITLES.items():
        name = qualified(axis.name, metric)
        if axis.has_reference or not metric.endswith("_error"):
            cells[title] = quantity(summary.metrics[name], summary.units[name])
    return cells


def _metric_rows(summary: RunSummary, axes: Sequence[AxisLayout]) -> list[Row]:
    """A column for each axis."""
    columns = [{"axis": axis.name} | _metric_cells(summary, axis) for axis in axes]
    widths = [max(map(len, column.values())) for column in columns]
    rows: list[Row] = []
    for title in ("axis", *_TITLES.values()):
        if any(column.get(title) for column in columns):
            cells = (
                column.get(title, "-").ljust(width)
                for column, width in zip(columns, widths, strict=True)
            )
            rows.append((title, "   ".join(cells).rstrip()))
    return rows


def _verdict(expectation: JudgedExpectation, summary: RunSummary) -> Text:
    name = expectation.name
    unit = summary.units[name]
    limits = {"min": expectation.min, "max": expectation.max}
    bounds = [
        f"{side} {quantity(bound, unit)}" for side, bound in limits.items() if bound is not None
    ]
    span = f" from {expectation.start:g} s" if expectation.start else ""
    if expectation.end is not None:
        span += f" to {expectation.end:g} s"
    if expectation.value is None and _ends_before(expectation, summary):
        text = f"the run did not cover the span of {name},{span or ' the whole experiment'}"
    elif summary.span and not span:  # the metrics above it are of another span
        text = f"{name} over the whole experiment is {quantity(expectation.value, unit)}"
    else:
        text = f"{name}{span} is {quantity(expectation.value, unit)}"
    text = printable(f"{text} ({', '.join(bounds)})")
    if summary.status != "completed":
        return Text(f"not judged: {text}", style="dim")
    return (
        Text(f"held: {text}", style="green")
        if expectation.held
        else Text(f"MISSED: {text}", style="bold red")
    )


def _ends_before(expectation: JudgedExpectation, summary: RunSummary) -> bool:
    """Whether the run ended before the span of an expectation did."""
    if expectation.end is None or summary.duration is None:
        return summary.status != "completed"
    return expectation.end > summary.duration


def _timing_rows(summary: RunSummary) -> list[Row]:
    def spread(median: float, p99: float, largest: float) -> str:
        return f"median {quantity(median, 's')}, p99 {quantity(p99, 's')}, max {quantity(largest, 's')}"

    timing = summary.timing
    conditions = summary.conditions
    granted = [
        f"{conditions.scheduler} {conditions.priority}"
        if conditions.priority
        else "ordinary priority",
        f"core {conditions.core}" if conditions.core != -1 else "no core of its own",
        "memory locked" if conditions.memory_locked else "memory not locked",
        f"wait: {conditions.wait}",
    ]
    return [
        ("lateness", spread(timing.lateness_median, timing.lateness_p99, timing.lateness_max)),
        ("work", spread(timing.work_median, timing.work_p99, timing.work_max)),
        (
            "late ticks",
            f"{timing.late_ticks:,} later than a period, {timing.missed_slots:,} slots missed",
        ),
        ("granted", ", ".join(granted)),
    ]
