"""Figures of logged runs."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from numpy.typing import NDArray

from rtctl.analysis.timing import Histogram, histograms
from rtctl.errors import InputError
from rtctl.log.model import EXPERIMENT, Recording
from rtctl.views.decimation import extremes
from rtctl.views.figures import figure, literal

_BUCKETS = 4000

Span = tuple[float, float]
Trace = tuple[NDArray[Any], NDArray[Any]]


def labels(runs: Sequence[Recording]) -> list[str]:
    """Each says whether it was simulated, and how it ended if not well."""
    repeats = Counter(run.name for run in runs)
    names = []
    for run in runs:
        notes = ["simulated"] * run.simulated + [run.status] * (run.status != "completed")
        name = run.path.stem if run.path and repeats[run.name] > 1 else run.name
        names.append(literal(name) + (f" ({', '.join(notes)})" if notes else ""))
    return names


def trace(run: Recording, name: str, span: Span | None) -> Trace:
    """Time and values over `span`, or else over the experiment phase if the run got that far."""
    whole = not any(event.detail == "experiment" for event in run.events)
    rows = run.signals.rows if span is None else min(run.signals.rows, (span[1] - span[0]) * run.rate)
    times, values = [np.empty(0)], [np.empty(0)]
    for batch in run.signals.batches(name, "time", "phase", size=1 << 18):
        time = batch["time"]
        wanted = (span[0] <= time) & (time <= span[1]) if span else whole | (batch["phase"] == EXPERIMENT)
        kept = extremes(batch[name][wanted], math.ceil(rows / _BUCKETS))
        times.append(time[wanted][kept])
        values.append(batch[name][wanted][kept])
    if not sum(map(len, times)):
        raise InputError(f"{run.path}: has no rows in the time asked for: check --from and --to")
    return np.concatenate(times), np.concatenate(values)


def plot_runs(runs: Sequence[Recording], path: Path, span: Span | None, envelopes: Sequence[Trace | None]) -> None:
    with figure(path, rows=2) as (top, bottom):
        for run, label in zip(runs, labels(runs), strict=True):
            style = {"linewidth": 0.6, "alpha": 0.85 if len(runs) > 1 else 1}
            time, error = trace(run, "error", span)
            top.plot(time, 1e3 * error, label=label, **style)
            bottom.plot(*trace(run, "control", span), **style)
        # The data set the scale: where a chirp is still slow, a prediction may lie far outside the stroke.
        top.set(ylabel="error $e$ (mm)", xlim=top.get_xlim(), ylim=top.get_ylim())
        for line, predicted in zip(list(top.lines), envelopes, strict=True):
            if predicted is not None:
                dark = 0.55 * np.array(to_rgb(line.get_color()))
                top.plot(predicted[0], 1e3 * np.outer(predicted[1], [1, -1]), "--", color=dark)
        if any(envelopes):
            top.plot([], [], "--", color="0.2", label="predicted amplitude")
        bottom.set(ylabel="control $v$ (V)", xlabel="time (s)")


def plot_replay(log: Recording, replayed: Recording, path: Path, span: Span | None) -> None:
    with figure(path, rows=2) as (top, bottom):
        for run, label, width in zip((log, replayed), labels([log, replayed]), (1.4, 0.6), strict=True):
            time, position = trace(run, "position", span)
            top.plot(time, 1e3 * position, label=label, linewidth=width)
            bottom.plot(*trace(run, "control", span), linewidth=width)
        top.set_ylabel("position $y$ (mm)")
        bottom.set(ylabel="control $v$ (V)", xlabel="time (s)")


def plot_timing(runs: Sequence[Recording], path: Path) -> None:
    for run in runs:
        if not run.header.attributes["paced"]:
            raise InputError(f"{run.path}: was not paced, so it has no lateness: run without --fast")
    merged = 20  # ten bins to a decade
    edges = 1e6 * Histogram.edges[::merged]
    with figure(path, height=3.2) as (axes,):
        longest = 0.0
        for run, label in zip(runs, labels(runs), strict=True):
            lateness, _, counts = histograms(run)
            steps = axes.stairs(lateness.counts.reshape(-1, merged).sum(axis=1), edges, label=label, linewidth=1.2)
            if gap := counts["longest_gap"]:
                named = f"longest gap, {1e3 * gap:.3g} ms"
                axes.axvline(1e6 * gap, color=steps.get_edgecolor(), linestyle=":", label=named)
            longest = max(longest, lateness.largest, gap, 1 / run.rate)
        for rate in {run.rate for run in runs}:
            axes.axvline(1e6 / rate, color="0.3", linestyle="--", label=f"one period at {rate:g} Hz")
        axes.set(xscale="log", yscale="log", xlabel="lateness (µs)", ylabel="ticks")
        axes.set(xlim=(1e-3, 3e6 * longest), ylim=(0.7, None))
