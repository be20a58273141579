"""Figures of logged runs that are not over time: a spectrum, and one signal against another."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import welch

from rtctl.errors import InputError
from rtctl.log.display import shown_as
from rtctl.log.model import Recording
from rtctl.views.figures import literal, rescale
from rtctl.views.panels import no_such_signal, signals_called
from rtctl.views.plots import (
    Selection,
    Span,
    Trace,
    looks,
    name_panel,
    panels_of,
    rows_of,
    stacked,
    trace,
)

_LONGEST_SEGMENT = 1 << 15  # rows
_FEWEST_ROWS = 64
_MOST_POINTS = 50_000


def _count(run: Recording, span: Span | None) -> int:
    time = trace(run, "time", span)[0]
    return round(float(time[-1] - time[0]) * run.rate) + 1


def _without_park(run: Recording, span: Span | None) -> Span | None:
    """No time axis would show that an open end had taken it in."""
    if span is None or math.isfinite(span[1]):
        return span
    end = float(trace(run, "time", None)[0][-1])
    return (span[0], end) if span[0] < end else span


def spectrum(run: Recording, name: str, span: Span | None) -> Trace:
    """Hz, and the one-sided amplitude density by Welch's method. Missed slots are filled in along a straight line."""
    if (count := _count(run, span)) < _FEWEST_ROWS:
        raise InputError(
            f"{run.path}: has {count} rows in the time asked for, too few for a spectrum: widen it"
        )
    segment = min(_LONGEST_SEGMENT, 1 << int(math.log2(count / 4)))
    total, weight = np.zeros(segment // 2 + 1), 0
    for batch in rows_of(run, (name, "tick"), span):
        if (finite := np.isfinite(batch[name])).sum() >= segment:
            ticks = batch["tick"][finite]
            even = np.interp(np.arange(ticks[0], ticks[-1] + 1), ticks, batch[name][finite])
            total += len(even) * welch(even, run.rate, nperseg=segment)[1]
            weight += len(even)
    if not weight:
        raise InputError(
            f"{run.path}: {name} has too few finite values for a spectrum: choose another signal"
        )
    return np.fft.rfftfreq(segment, 1 / run.rate)[1:], np.sqrt(total[1:] / weight)


def _lines(
    runs: Sequence[Recording], path: Path, selection: Selection, height: float
) -> Iterator[Any]:
    """Each plot with its panel, and what is to be drawn in it."""
    found = panels_of(runs, selection, "error")
    with stacked(path, runs, len(found), selection, height) as plots:
        for plot, (panel, numbers) in zip(plots, found.items(), strict=False):
            drawn = [
                (runs[n], *each)
                for n in numbers
                for each in zip(panel.signals, looks(n, len(runs)), strict=False)
            ]
            yield plot, panel, drawn, plot is plots[-1]


def plot_spectra(runs: Sequence[Recording], path: Path, selection: Selection) -> None:
    for plot, panel, drawn, last in _lines(runs, path, selection, 1.0):
        for run, name, look in drawn:
            plot.plot(
                *spectrum(run, name, _without_park(run, selection.span)), linewidth=0.7, **look
            )
        name_panel(plot, panel, rescale(plot, panel.unit)[1], len(runs), per="√Hz")
        positive = any((line.get_ydata() > 0).any() for line in plot.lines if len(line.get_ydata()))
        plot.set(
            xscale="log", yscale="log" if positive else "linear", xlabel="frequency (Hz)" * last
        )


def plot_against(runs: Sequence[Recording], path: Path, selection: Selection, across: str) -> None:
    if not selection.signals:
        raise InputError(
            "--against: needs what to draw against it: add --signals, such as --signals y.position"
        )
    scale = None  # of the x axis, which all panels share
    for plot, panel, drawn, last in _lines(runs, path, selection, 1.6):
        for run, name, look in drawn:
            other = _one_signal(run, across, selection.axis)
            x, y = _pairs(run, other, name, _without_park(run, selection.span))
            scale = scale or shown_as(run.units[other], np.abs(x[np.isfinite(x)]).max(initial=0.0))
            plot.plot(scale[0] * x, y, linewidth=0.7, **look)
            plot.set_xlabel((literal(other) + f" ({literal(scale[1])})" * bool(scale[1])) * last)
            is_path = other.endswith(".position") and run.units[other] == panel.unit
        plot.margins(x=0.05)
        factor, unit = rescale(plot, panel.unit)
        name_panel(plot, panel, unit, len(runs))
        if scale and is_path and len(plot.figure.axes) == 1:
            plot.set_aspect(scale[0] / factor, adjustable="datalim")  # so that a circle is round


def _one_signal(run: Recording, name: str, axis: str | None) -> str:
    if len(found := signals_called(name, run.header.layout, run.units, axis)) > 1:
        raise InputError(f"--against: {name} is each axis's: choose from {', '.join(found)}")
    if not found:
        raise no_such_signal(name, list(run.signals), flag="--against")
    return found[0]


def _pairs(run: Recording, across: str, name: str, span: Span | None) -> Any:
    stride = math.ceil(_count(run, span) / _MOST_POINTS)
    parts = [
        (rows[across][::stride].copy(), rows[name][::stride].copy())
        for rows in rows_of(run, (across, name), span)
    ]
    return np.concatenate(parts, axis=1)
