"""Draws logged runs for `rtctl plot` and `rtctl replay --plot`.

There are four kinds of figure: signals over time, their spectra, one signal against another, and
the histogram of lateness. `rtctl.views.panels` chooses the signals, and `rtctl.views.plot_data`
computes the curves. Sizes are in inches, and empirical.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Literal, NamedTuple, TypedDict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D

from rtctl.analysis.timing import BINS_PER_DECADE, Histogram, measure_timing_and_lateness
from rtctl.errors import InputError
from rtctl.log.contents import Event, Recording
from rtctl.log.display_units import choose_display_unit
from rtctl.log.layout import qualified_name
from rtctl.views.figures import COLOURS, escape_label, new_figure, peak_magnitude, rescale
from rtctl.views.formatting import one_line
from rtctl.views.panels import (
    Panel,
    Selection,
    Span,
    choose_panels,
    matching_signals,
    unknown_signal_error,
)
from rtctl.views.plot_data import span_without_park, spectrum, time_series, xy_curve

# Takes a run and an axis's name. Returns times and the predicted amplitude of the error, or None.
Predictor = Callable[[Recording, str], tuple[np.ndarray, np.ndarray] | None]
Dashes = Literal["-", "--", ":", "-."]


class _LineStyle(TypedDict):
    """Keyword arguments for matplotlib."""

    color: str
    linestyle: Dashes


class _Size(NamedTuple):
    min_height: float
    panel_height: float
    label_width: int  # characters in one line of a y label


_FULL_SIZE = _Size(min_height=4.2, panel_height=1.3, label_width=20)
_COLUMN_SIZE = _Size(min_height=2.2, panel_height=0.9, label_width=16)
_MARGIN_HEIGHT = 0.6  # for the x label and the legend
_RUNS_IN_MARGIN = 2  # each further run adds a line to the legend
_LEGEND_LINE_HEIGHT = 0.17
_MAX_LEGEND_LINES = 20
_MAX_PANELS = 48  # enough for the most axes that a rig may have
_MAX_NOTE_LENGTH = 50  # characters in a legend

_DASHES: tuple[Dashes, ...] = ("-", "--", ":", "-.")
_DARK_GREY = "0.2"
_ENVELOPE_BRIGHTNESS = 0.55  # relative to the colour of its run
_CHANGE_STYLE = _LineStyle(color="0.35", linestyle=":")
_TRIP_STYLE = _LineStyle(color="#C0392B", linestyle="-.")
_EVENT_MARGIN = 0.01  # of the time shown: a trip on a phase's last tick lies just after it
_SYMBOLS = {"error": "$e$", "position": "$y$", "control": "$v$"}
_LATENESS_BARS_PER_DECADE = 10


def plot_runs(
    runs: Sequence[Recording], path: Path, selection: Selection, predict: Predictor | None
) -> list[str]:
    """Draws runs over time, by default each axis's error and control. Returns warnings."""
    alpha = 0.85 if len(runs) > 1 else 1.0
    line_widths = [0.6] * len(runs)
    return _plot_over_time(runs, path, selection, "error", line_widths, alpha, predict)


def plot_replay(log: Recording, replayed: Recording, path: Path, selection: Selection) -> list[str]:
    """Draws a replayed run as a thin line over its log's thick one. Returns warnings."""
    return _plot_over_time([log, replayed], path, selection, "position", line_widths=[1.4, 0.6])


def _plot_over_time(
    runs: Sequence[Recording],
    path: Path,
    selection: Selection,
    motion_signal: str,
    line_widths: Sequence[float],
    alpha: float | None = None,
    predict: Predictor | None = None,
) -> list[str]:
    runs_by_panel = choose_panels(runs, selection, motion_signal)
    factors = {}
    with _stacked_plots(path, runs, list(runs_by_panel), selection) as plot_by_panel:
        for panel, plot in plot_by_panel.items():
            for index, name, style in _lines_in(panel, runs_by_panel[panel], len(runs)):
                span = selection.span or _span_through_park(runs[index])
                curve = time_series(runs[index], name, span)
                plot.plot(*curve, linewidth=line_widths[index], alpha=alpha, **style)
            factors[panel], unit = rescale(plot, panel.unit)
            _label_panel(plot, panel, unit, len(runs), selection)
            if not panel.unit and all(_is_digital(line) for line in plot.lines):
                plot.set(ylim=(-0.15, 1.15), yticks=(0, 1))

        plots = list(plot_by_panel.values())
        _mark_events(plots, runs)
        plots[-1].set(xlabel="time (s)", xlim=plots[-1].get_xlim())

        has_prediction = False
        for panel, plot in plot_by_panel.items():
            if predict is None or panel.signals != (qualified_name(panel.axis, "error"),):
                continue
            for index in runs_by_panel[panel]:
                envelope = predict(runs[index], panel.axis)
                if envelope is not None:
                    times, amplitudes = envelope
                    _draw_envelope(plot, times, factors[panel] * amplitudes, _run_colour(index))
                    has_prediction = True
        if has_prediction:
            plots[0].plot([], [], "--", color=_DARK_GREY, label="predicted amplitude")

    if len(runs_by_panel) > len(plots):
        return [
            f"only the first {len(plots)} of {len(runs_by_panel)} panels are drawn: "
            "choose with --axis or --signal"
        ]
    return []


def _span_through_park(run: Recording) -> Span | None:
    """Returns a span that shows a trip in the park, or None for the experiment phase alone."""
    phases = {event.detail for event in run.events if event.kind == "phase"}
    if run.status == "tripped" and {"experiment", "park"} <= phases:
        return (0.0, math.inf)
    return None


def _is_digital(line: Line2D) -> bool:
    return bool(np.isin(line.get_ydata(), (0, 1)).all())


def _draw_envelope(plot: Axes, times: np.ndarray, amplitudes: np.ndarray, colour: str) -> None:
    # The data set the scale: where a chirp is still slow, a prediction may far exceed the stroke.
    plot.set_ylim(plot.get_ylim())
    darker = _ENVELOPE_BRIGHTNESS * np.array(to_rgb(colour))
    plot.plot(times, np.outer(amplitudes, [1, -1]), "--", color=darker)


def _mark_events(plots: Sequence[Axes], runs: Sequence[Recording]) -> None:
    """Draws a vertical line at each live change and each trip within the time that is shown."""
    start, end = plots[-1].get_xlim()
    end += _EVENT_MARGIN * (end - start)
    events: list[Event] = []
    for run in runs:
        events += [event for event in run.events if start <= event.time <= end]
    changes = [event for event in events if event.kind == "change"]
    trips = [event for event in events if event.kind == "trip"]
    if changes:
        _draw_marks(plots, changes, "live change", _CHANGE_STYLE)
    if trips:
        # In a log, the detail of a trip event begins with the guard's name.
        guards = sorted({event.detail.partition(" ")[0] for event in trips})
        _draw_marks(plots, trips, f"trip: {', '.join(guards)}", _TRIP_STYLE)


def _draw_marks(plots: Sequence[Axes], events: list[Event], label: str, style: _LineStyle) -> None:
    plots[0].plot([], [], label=escape_label(label), **style)
    for plot, event in product(plots, events):
        plot.axvline(event.time, clip_on=False, **style)


def plot_spectra(runs: Sequence[Recording], path: Path, selection: Selection) -> None:
    """Draws the amplitude spectral density of each selected signal."""
    runs_by_panel = choose_panels(runs, selection, "error")
    with _stacked_plots(path, runs, list(runs_by_panel), selection) as plot_by_panel:
        for panel, plot in plot_by_panel.items():
            for index, name, style in _lines_in(panel, runs_by_panel[panel], len(runs)):
                span = span_without_park(runs[index], selection.span)
                plot.plot(*spectrum(runs[index], name, span), linewidth=0.7, **style)
            _, unit = rescale(plot, panel.unit)
            _label_panel(plot, panel, f"{unit or 1}/√Hz", len(runs), selection)
            plot.set_xscale("log")
            if any((np.asarray(line.get_ydata()) > 0).any() for line in plot.lines):
                plot.set_yscale("log")
        bottom_plot = list(plot_by_panel.values())[-1]
        bottom_plot.set_xlabel("frequency (Hz)")


def plot_against(runs: Sequence[Recording], path: Path, selection: Selection, x_name: str) -> None:
    """Draws the selected signals against the signal `x_name`, in place of time."""
    if not selection.signals:
        raise InputError(
            "--against: needs what to draw against it: add --signals, such as --signals y.position"
        )
    runs_by_panel = choose_panels(runs, selection, "error")
    panels = list(runs_by_panel)
    x_scale = None  # the first curve chooses the unit of the x axis, which all panels share
    with _stacked_plots(path, runs, panels, selection, stretch=1.6) as plot_by_panel:
        for panel, plot in plot_by_panel.items():
            for index, name, style in _lines_in(panel, runs_by_panel[panel], len(runs)):
                run = runs[index]
                x_signal = _single_signal(run, x_name, selection.axis)
                curve = xy_curve(run, x_signal, name, span_without_park(run, selection.span))
                if x_scale is None:
                    x_scale = choose_display_unit(run.units[x_signal], peak_magnitude(curve.x))
                x_factor, x_unit = x_scale
                plot.plot(x_factor * curve.x, curve.y, linewidth=0.7, **style)
            plot.margins(x=0.05)
            y_factor, y_unit = rescale(plot, panel.unit)
            _label_panel(plot, panel, y_unit, len(runs), selection)
            is_path = x_signal.endswith(".position") and run.units[x_signal] == panel.unit
            if is_path and len(plot_by_panel) == 1:  # equal scales, so that a circle is round
                plot.set_aspect(x_factor / y_factor, adjustable="datalim")
        x_label = escape_label(x_signal)
        if x_unit:
            x_label += f" ({escape_label(x_unit)})"
        bottom_plot = list(plot_by_panel.values())[-1]
        bottom_plot.set_xlabel(x_label)


def _single_signal(run: Recording, name: str, axis: str | None) -> str:
    """Returns the signal that `--against` names. Raises `InputError` unless there is just one."""
    signals = matching_signals(run, name, axis)
    if len(signals) > 1:
        raise InputError(f"--against: every axis has {name}: choose from {', '.join(signals)}")
    if not signals:
        raise unknown_signal_error(name, list(run.signals), flag="--against")
    return signals[0]


def plot_timing(runs: Sequence[Recording], path: Path) -> None:
    """Draws each run's histogram of lateness in µs, with its longest gap and its period."""
    unpaced = [run for run in runs if not run.header.attributes["paced"]]
    if unpaced:
        raise InputError(
            f"{unpaced[0].path}: was not paced, so it has no lateness: run without --fast"
        )
    bins_per_bar = BINS_PER_DECADE // _LATENESS_BARS_PER_DECADE
    edges = 1e6 * Histogram.edges[::bins_per_bar]
    with new_figure(path, height=3.2) as (plot,):
        longest = 0.0
        for run, label in zip(runs, _run_labels(runs, with_notes=True), strict=True):
            timing, lateness = measure_timing_and_lateness(run)
            counts = lateness.counts.reshape(-1, bins_per_bar).sum(axis=1)
            bars = plot.stairs(counts, edges, label=label, linewidth=1.2)
            gap = timing.longest_gap
            if gap:
                gap_label = f"longest gap, {1e3 * gap:.3g} ms"
                plot.axvline(1e6 * gap, color=bars.get_edgecolor(), linestyle=":", label=gap_label)
            longest = max(longest, lateness.largest, gap, 1 / run.rate)
        for rate in {run.rate for run in runs}:
            period_label = f"one period at {rate:g} Hz"
            plot.axvline(1e6 / rate, color="0.3", linestyle="--", label=period_label)
        plot.set(xscale="log", yscale="log", xlabel="lateness (µs)", ylabel="ticks")
        # From 1 ns to three times the longest, and from just under a count of one.
        plot.set(xlim=(1e-3, 3e6 * longest), ylim=(0.7, None))


@contextmanager
def _stacked_plots(
    path: Path,
    runs: Sequence[Recording],
    panels: list[Panel],
    selection: Selection,
    stretch: float = 1.0,
) -> Iterator[dict[Panel, Axes]]:
    """Yields a plot for each panel that fits, under a legend of the runs, and saves the figure.

    `stretch` scales the height of the plots.
    """
    panels = panels[:_MAX_PANELS]
    size = _figure_size(selection)
    height = max(size.min_height, _MARGIN_HEIGHT + size.panel_height * len(panels) * stretch)
    legend_lines = min(max(0, len(runs) - _RUNS_IN_MARGIN), _MAX_LEGEND_LINES)
    height += _LEGEND_LINE_HEIGHT * legend_lines
    with new_figure(path, rows=len(panels), height=height, column=selection.column) as plots:
        for index, label in enumerate(_run_labels(runs, with_notes=not selection.column)):
            plots[0].plot([], [], color=_run_colour(index), label=label)  # only for the legend
        yield dict(zip(panels, plots, strict=True))


def _figure_size(selection: Selection) -> _Size:
    return _COLUMN_SIZE if selection.column else _FULL_SIZE


def _run_labels(runs: Sequence[Recording], *, with_notes: bool) -> list[str]:
    """Returns each run's entry in the legend, such as "chirp (simulated, tripped on x): a note"."""
    name_counts = Counter(run.name for run in runs)
    labels = []
    for run in runs:
        label = escape_label(run.name)
        if run.path and name_counts[run.name] > 1:
            label = escape_label(run.path.stem)

        remarks = []
        if run.simulated:
            remarks.append("simulated")
        if run.status != "completed":
            ending = run.status
            trip_source = run.header.attributes.get("trip_source")
            if trip_source:
                ending += f" on {trip_source}"
            remarks.append(escape_label(ending))
        if remarks:
            label += f" ({', '.join(remarks)})"

        note = one_line(str(run.header.attributes.get("note", "")))
        if with_notes and note:
            label += f": {escape_label(textwrap.shorten(note, _MAX_NOTE_LENGTH, placeholder='…'))}"
        labels.append(label)
    return labels


def _run_colour(run_index: int) -> str:
    return COLOURS[run_index % len(COLOURS)]


def _line_style(run_index: int, run_count: int, signal_index: int) -> _LineStyle:
    """Colours tell runs apart, and dashes signals. With one run, signals use the colours first."""
    if run_count > 1:
        colour = _run_colour(run_index)
        dashes_index = signal_index
    else:
        dashes_index, colour_index = divmod(signal_index, len(COLOURS))
        colour = COLOURS[colour_index]
    return _LineStyle(color=colour, linestyle=_DASHES[dashes_index % len(_DASHES)])


def _lines_in(
    panel: Panel, run_indices: list[int], run_count: int
) -> Iterator[tuple[int, str, _LineStyle]]:
    """Yields the run's index, the signal's name and the style of each line in a panel."""
    for run_index in run_indices:
        for signal_index, name in enumerate(panel.signals):
            yield run_index, name, _line_style(run_index, run_count, signal_index)


def _label_panel(plot: Axes, panel: Panel, unit: str, run_count: int, selection: Selection) -> None:
    """Names a single signal in the y label, and several in a legend above their plot."""
    words = []
    if len(panel.signals) == 1:
        (name,) = panel.signals
        words += [escape_label(name), _SYMBOLS.get(name, "")]
    else:
        _add_signal_legend(plot, panel, run_count)
    unit = escape_label(unit.replace("^2", "²"))
    if unit:
        words.append(f"({unit})")
    label = " ".join(word for word in words if word)
    plot.set_ylabel(textwrap.fill(label, _figure_size(selection).label_width))


def _add_signal_legend(plot: Axes, panel: Panel, run_count: int) -> None:
    samples = []
    for signal_index in range(len(panel.signals)):
        style = _line_style(0, run_count, signal_index)
        if run_count > 1:  # the colours stand for the runs
            style["color"] = _DARK_GREY
        samples.append(Line2D([], [], **style))
    plot.legend(
        samples,
        [escape_label(name) for name in panel.signals],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        borderaxespad=0,
        borderpad=0.1,
    )
