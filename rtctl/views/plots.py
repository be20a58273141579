"""Figures of logged runs."""

import math
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from rtctl.analysis.timing import Histogram, timing_and_lateness
from rtctl.errors import InputError
from rtctl.log.layout import qualified
from rtctl.log.model import EXPERIMENT, Recording
from rtctl.views.decimation import extremes
from rtctl.views.figures import COLOURS, COLUMN, figure, literal, rescale
from rtctl.views.formatting import one_line
from rtctl.views.panels import (
    Panel,
    block_panels,
    named_panels,
    no_such_signal,
    signals_called,
    standard_panels,
)

_BUCKETS = 4000
_LEGEND_LINE = 0.17  # inches
_MOST_PANELS = 48  # enough for the most axes that a rig may have
_SYMBOLS = {"error": "$e$", "position": "$y$", "control": "$v$"}
_MARKS = {
    "change": ("live change", {"color": "0.35", "linestyle": ":"}),
    "trip": ("trip", {"color": "#C0392B", "linestyle": "-."}),
}
_DASHES = ("-", "--", ":", "-.")

Span = tuple[float, float]
Trace = tuple[NDArray[Any], NDArray[Any]]


@dataclass(frozen=True)
class Selection:
    """What the user has asked to see."""

    span: Span | None = None
    axis: str | None = None
    signals: Sequence[
        str
    ] = ()  # a panel each, in place of the standard ones; commas join several in one
    blocks: bool = False
    column: bool = False  # sized for a paper


def labels(runs: Sequence[Recording], *, noted: bool = True) -> list[str]:
    """Each says whether it was simulated, and how it ended if not well."""
    repeats = Counter(run.name for run in runs)
    names = []
    for run in runs:
        notes = ["simulated"] if run.simulated else []
        if run.status != "completed":
            source = run.header.attributes.get("trip_source")
            notes.append(literal(f"{run.status} on {source}" if source else run.status))
        name = run.path.stem if run.path and repeats[run.name] > 1 else run.name
        note = one_line(str(run.header.attributes.get("note", ""))) if noted else ""
        remark = textwrap.shorten(note, 50, placeholder="…")
        names.append(
            literal(name)
            + (f" ({', '.join(notes)})" if notes else "")
            + (remark and f": {literal(remark)}")
        )
    return names


def rows_of(
    run: Recording, names: Sequence[str], span: Span | None
) -> Iterator[dict[str, NDArray[Any]]]:
    """In batches: those in `span`, or else those of the experiment phase if the run got that far."""
    whole = not any(event.detail == "experiment" for event in run.events)
    for batch in run.signals.batches(*names, "time", "phase", size=1 << 18):
        time = batch["time"]
        wanted = (
            (span[0] <= time) & (time <= span[1])
            if span
            else whole | (batch["phase"] == EXPERIMENT)
        )
        yield {name: values[wanted] for name, values in batch.items()}


def trace(run: Recording, name: str, span: Span | None) -> Trace:
    """Times and values, with the extremes of each of some thousand parts."""
    rows = (
        run.signals.rows if span is None else min(run.signals.rows, (span[1] - span[0]) * run.rate)
    )
    times, values = [np.empty(0)], [np.empty(0)]
    for batch in rows_of(run, [name], span):
        kept = extremes(batch[name], math.ceil(rows / _BUCKETS))
        times.append(batch["time"][kept])
        values.append(batch[name][kept])
    if not sum(map(len, times)):
        raise InputError(f"{run.path}: has no rows in the time asked for: check --from and --to")
    return np.concatenate(times), np.concatenate(values)


def _up_to_a_trip(run: Recording) -> Span | None:
    """The experiment phase alone would hide a trip in the park."""
    details = {event.detail for event in run.events}
    return (
        (0.0, math.inf) if run.status == "tripped" and {"experiment", "park"} <= details else None
    )


def plot_runs(
    runs: Sequence[Recording],
    path: Path,
    selection: Selection,
    predict: Callable[[Recording, str], Trace | None],
) -> list[str]:
    """`predict` gives the amplitude of an axis's error over time. Gives warnings."""
    style = {"linewidth": 0.6, "alpha": 0.85 if len(runs) > 1 else 1}
    return _plot(runs, path, selection, "error", [style] * len(runs), predict)


def plot_replay(log: Recording, replayed: Recording, path: Path, selection: Selection) -> list[str]:
    styles = [{"linewidth": 1.4}, {"linewidth": 0.6}]
    return _plot([log, replayed], path, selection, "position", styles, lambda run, axis: None)


def _plot(
    runs: Sequence[Recording],
    path: Path,
    selection: Selection,
    motion: str,
    styles: Sequence[dict[str, float]],
    predict: Callable[[Recording, str], Trace | None],
) -> list[str]:
    found = panels_of(runs, selection, motion)
    panels = list(found)[:_MOST_PANELS]
    with stacked(path, runs, len(panels), selection) as plots:
        predicted, factors = False, {}
        for plot, panel in zip(plots, panels, strict=True):
            for index in found[panel]:
                for name, look in zip(panel.signals, looks(index, len(runs)), strict=False):
                    plot.plot(
                        *trace(runs[index], name, selection.span or _up_to_a_trip(runs[index])),
                        **look,
                        **styles[index],
                    )
            factors[panel], unit = rescale(plot, panel.unit)
            name_panel(plot, panel, unit, len(runs))
            if not panel.unit and all(
                np.isin(line.get_ydata(), (0, 1)).all() for line in plot.lines
            ):
                plot.set(ylim=(-0.15, 1.15), yticks=(0, 1))  # a digital signal
        # The data set the scale: where a chirp is still slow, a prediction may lie far outside the stroke.
        _mark_events(plots, runs)
        plots[-1].set(xlabel="time (s)", xlim=plots[-1].get_xlim())
        for plot, panel in zip(plots, panels, strict=True):
            for index in found[panel] if panel.signals == (qualified(panel.axis, "error"),) else ():
                if (envelope := predict(runs[index], panel.axis)) is not None:
                    plot.set_ylim(plot.get_ylim())
                    dark = 0.55 * np.array(to_rgb(COLOURS[index % len(COLOURS)]))
                    plot.plot(
                        envelope[0],
                        factors[panel] * np.outer(envelope[1], [1, -1]),
                        "--",
                        color=dark,
                    )
                    predicted = True
        if predicted:
            plots[0].plot([], [], "--", color="0.2", label="predicted amplitude")
    if len(found) > len(panels):
        return [
            f"only the first {len(panels)} of {len(found)} panels are drawn: choose with --axis or --signal"
        ]
    return []


@contextmanager
def stacked(
    path: Path, runs: Sequence[Recording], rows: int, selection: Selection, tall: float = 1.0
) -> Iterator[list[Any]]:
    """Plots on one x axis, under a legend of the runs. `tall` is their height over the usual one."""
    rows = min(rows, _MOST_PANELS)
    height = (
        max(2.2, 0.6 + 0.9 * rows * tall) if selection.column else max(4.2, 0.6 + 1.3 * rows * tall)
    )
    height += _LEGEND_LINE * min(max(0, len(runs) - 2), 20)
    with figure(path, rows=rows, height=height, column=selection.column) as plots:
        for label, colour in zip(labels(runs, noted=not selection.column), cycle(COLOURS)):
            plots[0].plot([], [], color=colour, label=label)
        yield plots


def _mark_events(plots: Sequence[Any], runs: Sequence[Recording]) -> None:
    """Those within the time that is drawn, or just after it, as a trip on a phase's last tick is."""
    start, end = plots[-1].get_xlim()
    for kind, (label, look) in _MARKS.items():
        events = [event for run in runs for event in run.events if event.kind == kind]
        if events := [
            event for event in events if start <= event.time <= end + 0.01 * (end - start)
        ]:
            guards = (
                sorted({event.detail.partition(" ")[0] for event in events})
                if kind == "trip"
                else []
            )
            plots[0].plot(
                [], [], label=literal(f"{label}: {', '.join(guards)}" if guards else label), **look
            )
            for plot, event in product(plots, events):
                plot.axvline(event.time, clip_on=False, **look)


def panels_of(
    runs: Sequence[Recording], selection: Selection, motion: str
) -> dict[Panel, list[int]]:
    """Each with the numbers of the runs that have it."""
    axis, groups = (
        selection.axis,
        [[name.strip() for name in text.split(",")] for text in selection.signals],
    )
    found: dict[Panel, list[int]] = {}
    for index, run in enumerate(runs):
        layout, units = run.header.layout, run.units
        if axis is not None:
            layout.axis(axis, flag=f"{run.path or run.name}: --axis")
        panels = [panel for names in groups for panel in named_panels(layout, units, axis, names)]
        panels += [] if groups else standard_panels(layout, units, axis, motion)
        panels += block_panels(layout) if selection.blocks else []
        for panel in dict.fromkeys(panels):
            found.setdefault(panel, []).append(index)
    for name in (name for names in groups for name in names):
        if not any(signals_called(name, run.header.layout, run.units, axis) for run in runs):
            raise no_such_signal(name, [signal for run in runs for signal in run.signals])
    return found


def looks(index: int, runs: int) -> Iterator[dict[str, str]]:
    """Of one run's signals in a panel. Colours tell runs apart; where there is only one, they are free for signals."""
    if runs > 1:
        return (
            {"color": COLOURS[index % len(COLOURS)], "linestyle": dashes}
            for dashes in cycle(_DASHES)
        )
    return (
        {"color": colour, "linestyle": dashes} for dashes in cycle(_DASHES) for colour in COLOURS
    )


def name_panel(plot: Any, panel: Panel, unit: str, runs: int, per: str = "") -> None:
    unit = literal(unit.replace("^2", "²"))
    unit = f"{unit or 1}/{per}" if per else unit
    words = []
    if len(panel.signals) == 1:
        words = [literal(panel.signals[0]), _SYMBOLS.get(panel.signals[0], "")]
    else:
        styles = looks(0, runs)
        lines = [
            Line2D([], [], **next(styles) | ({"color": "0.2"} if runs > 1 else {}))  # type: ignore[arg-type]
            for _ in panel.signals
        ]
        names = [literal(name) for name in panel.signals]
        plot.legend(
            lines,
            names,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=4,
            borderaxespad=0,
            borderpad=0.1,
        )
    label = " ".join(word for word in (*words, unit and f"({unit})") if word)
    plot.set_ylabel(textwrap.fill(label, 20 if plot.figure.get_figwidth() > COLUMN else 16))


def plot_timing(runs: Sequence[Recording], path: Path) -> None:
    for run in runs:
        if not run.header.attributes["paced"]:
            raise InputError(
                f"{run.path}: was not paced, so it has no lateness: run without --fast"
            )
    merged = 20  # ten bins to a decade
    edges = 1e6 * Histogram.edges[::merged]
    with figure(path, height=3.2) as (axes,):
        longest = 0.0
        for run, label in zip(runs, labels(runs), strict=True):
            counts, lateness = timing_and_lateness(run)
            steps = axes.stairs(
                lateness.counts.reshape(-1, merged).sum(axis=1), edges, label=label, linewidth=1.2
            )
            if gap := counts.longest_gap:
                named = f"longest gap, {1e3 * gap:.3g} ms"
                axes.axvline(1e6 * gap, color=steps.get_edgecolor(), linestyle=":", label=named)
            longest = max(longest, lateness.largest, gap, 1 / run.rate)
        for rate in {run.rate for run in runs}:
            axes.axvline(
                1e6 / rate, color="0.3", linestyle="--", label=f"one period at {rate:g} Hz"
            )
        axes.set(xscale="log", yscale="log", xlabel="lateness (µs)", ylabel="ticks")
        axes.set(xlim=(1e-3, 3e6 * longest), ylim=(0.7, None))
