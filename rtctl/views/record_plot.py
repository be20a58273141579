"""Another program's record, a panel for each column, in the file's own units."""

from collections.abc import Sequence
from pathlib import Path
from textwrap import wrap
from typing import Any

import numpy as np

from rtctl.errors import InputError
from rtctl.importers.description import _Described, columns_of, note_unevenness
from rtctl.importers.grid import breaks
from rtctl.importers.table import Sheet, listed
from rtctl.importers.timing import Timing
from rtctl.views.decimation import extremes
from rtctl.views.figures import figure, literal

_MOST_PANELS = 10
_BUCKETS = 3000


def plot_record(
    sheet: Sheet, path: Path, signals: Sequence[str], span: tuple[float, float] | None
) -> None:
    """Each of `signals` names a panel's columns."""
    panels = _panels(sheet, signals)
    drawn = [column for panel in panels for column in panel]
    note_unevenness(sheet, drawn)
    timed = all(column.time is not None for column in drawn)
    if span and not timed:
        raise sheet.error(f"--from and --to: need a time, and it {Timing(sheet).missing()}")
    starts = [float(np.nanmin(column.time)) for column in drawn if column.time is not None]
    lengths = [
        float(np.nanmax(column.time) - np.nanmin(column.time))
        for column in drawn
        if column.time is not None
    ]
    # A clock's or an uptime's large numbers would hide the record's own.
    shifted = timed and (
        any(own.clock and own.clock.dated for own in drawn) or min(starts) > 100 * max(lengths)
    )
    with figure(path, len(panels), 1.0 + 1.3 * max(len(panels), 2)) as axes:
        for own, panel in zip(axes, panels, strict=True):
            for column in panel:
                x = (
                    column.time - min(starts) * shifted  # type: ignore[operator]
                    if timed
                    else np.arange(1.0, len(column.values) + 1)
                )
                _draw(own, x, column, span)
            own.set_ylabel(_label(panel))
            if len(panel) > 1:
                own.legend(
                    own.get_lines(),
                    [literal(column.name) for column in panel],
                    loc="upper right",
                    frameon=True,
                )
        axes[0].set_title(
            literal(" and ".join(Path(name).name for name in sheet.name.split(" and "))), loc="left"
        )
        axes[-1].set_xlabel(
            "time since the first row (s)" if shifted else "time (s)" if timed else "sample"
        )


def _panels(sheet: Sheet, signals: Sequence[str]) -> list[list[_Described]]:
    if signals:
        whole = {series.title for series in sheet.channels}
        named = [
            [sheet.find(name, "--signal") for name in ([own] if own in whole else own.split(","))]
            for own in signals
        ]
        for series in (series for panel in named for series in panel):
            sheet.padded(series)
        return [columns_of(sheet, panel) for panel in named]
    columns, timing = columns_of(sheet, sheet.channels), Timing(sheet)
    clocks = {column.clock for column in columns}
    shown = [
        own for own in columns if own.series not in clocks and not timing.is_time(own.series)
    ] or columns
    timed = [own for own in shown if own.time is not None] or shown
    if left := [own.name for own in shown if own not in timed[:_MOST_PANELS]]:
        sheet.note(f"not drawn: {listed(left)}. Choose with --signal")
    return [[column] for column in timed[:_MOST_PANELS]]


def _draw(axes: Any, x: Any, column: _Described, span: tuple[float, float] | None) -> None:
    inside = (x >= span[0]) & (x <= span[1]) if span else ~np.isnan(x)
    if not inside.any():
        raise InputError(
            f"--from: {column.name} runs from {np.nanmin(x):g} to {np.nanmax(x):g} s: choose a span in that"
        )
    x, values = x[inside], column.values[inside]
    kept = extremes(values, len(values) // _BUCKETS)
    # A line across a pause would pass for a measurement.
    pieces = np.r_[0, np.cumsum(breaks(x))][kept]
    gaps = np.flatnonzero(np.diff(pieces)) + 1
    axes.plot(np.insert(x[kept], gaps, np.nan), np.insert(values[kept], gaps, np.nan))


def _label(panel: list[_Described]) -> str:
    units = dict.fromkeys(own.unit.symbol if own.unit else own.series.unit for own in panel)
    unit, name = ", ".join(filter(None, units)), panel[0].name if len(panel) == 1 else ""
    lines = wrap(name.rpartition("/")[2] or name, 16)[-2:]
    return "\n".join(map(literal, [*lines, f"({unit})"] if unit else lines))
