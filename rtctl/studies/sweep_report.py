"""Reports a sweep's result as text, as JSON, and as a curve or a heat map."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from rich.table import Table
from rich.text import Text

from rtctl.log.display_units import choose_display_unit
from rtctl.numerics.arrays import Values
from rtctl.studies.results import GridKey, MetricGrid, SweepResult
from rtctl.views.figures import COLOURS, escape_label, new_figure
from rtctl.views.formatting import format_quantity, metric_title, name_value_table

# A scale is logarithmic if its values span more than this ratio.
_LOG_AXIS_RATIO = 20
_LOG_COLOUR_RATIO = 5
_MAX_TICKS = 10
_MAX_LABEL_LENGTH = 24  # characters
_MAX_LABEL_KEYS = 3
_TRIP_MARK_HEIGHT = 0.97  # of the plot's height


def sweep_json(result: SweepResult) -> dict[str, object]:
    return {
        "runs": result.runs,
        "resumed": result.resumed,
        "completed": result.completed,
        "tripped": result.tripped,
        "refused": result.refused,
        "metric": result.metric,
        "unit": result.unit,
        "best": asdict(result.best) if result.best else None,
        "warnings": result.warnings,
        "h5": str(result.files.h5),
        "csv": str(result.files.csv),
        "png": str(result.files.png),
    }


def sweep_table(result: SweepResult) -> Table:
    by_status = {
        "completed": result.completed,
        "tripped": result.tripped,
        "refused": result.refused,
    }
    counts = ", ".join(f"{count:,} {status}" for status, count in by_status.items() if count)
    rows: list[tuple[str, str | Text]] = [("runs", f"{result.runs:,} SIMULATED: {counts}")]
    if result.resumed:
        rows.append(("resumed", f"{result.resumed:,} were done already"))
    best = result.best
    if best:
        if best.point:
            rows.append(("best point", _grid_point(best.point, best.units)))
        rows.append((f"worst {result.metric}", format_quantity(best.worst, result.unit)))
        if best.worst_at:
            rows.append(("worst at", _grid_point(best.worst_at, best.units)))
    rows.append(("wrote", ", ".join(map(str, result.files))))
    return name_value_table(rows)


def _grid_point(point: Mapping[str, object], units: Mapping[str, str]) -> str:
    values = {
        key: f"{value:.4g}" if isinstance(value, float) else value for key, value in point.items()
    }
    return ", ".join(f"{key}={value}{units.get(key, '')}" for key, value in values.items())


def _title(key: GridKey) -> str:
    return f"{key.name} ({key.unit})" if key.unit else key.name


def _is_quantity(key: GridKey) -> bool:
    """Returns whether the key is continuous, so that a line may join its points."""
    if key.name.rpartition(".")[2] in ("variation", "seed"):
        return False
    return all(
        type(value) is not bool and isinstance(value, int | float) and math.isfinite(value)
        for value in key.values
    )


def plot_sweep(grid: MetricGrid, path: Path) -> None:
    """Draws the worst metric: as a curve over one key, or as a heat map over two of them."""
    largest = grid.values[np.isfinite(grid.values)].max(initial=0.0)
    scale, unit = choose_display_unit(grid.unit, largest)
    metric = scale * grid.values
    title = metric_title(grid.name)
    if unit:
        title += f" ({unit.replace('^2', '²')})"
    label = escape_label(title)
    keys = grid.keys or [GridKey("variation", list(range(1, metric.size + 1)))]
    with new_figure(path, height=4.2) as (axes,):
        axes.set_title("simulated", loc="right", color="0.4", fontsize="small")
        if len(keys) == 1:
            _draw_curve(axes, metric.reshape(len(keys[0].values), -1), keys[0], label)
        else:
            _draw_two_keys(axes, metric, keys, grid.best, label)


def _draw_two_keys(
    axes: Axes, metric: Values, keys: list[GridKey], best: tuple[int, ...] | None, label: str
) -> None:
    """Draws two of the keys, preferring choices to conditions, and marks the best point.

    Of the other keys, each condition is taken at its worst and each choice at its best.
    """
    choices_first = sorted(range(len(keys)), key=lambda index: keys[index].is_condition)
    first, second, *hidden = choices_first
    drawn = sorted([first, second])
    conditions = tuple(index for index in hidden if keys[index].is_condition)
    choices = tuple(index for index in hidden if not keys[index].is_condition)
    variations = len(keys)  # the last dimension
    worst = metric.max(axis=(*conditions, variations), keepdims=True)
    shape = [len(keys[index].values) for index in drawn]
    worst = np.fmin.reduce(worst, axis=choices).reshape(shape)
    note = ", at the best of the other keys" if choices else ""
    _draw_heat_map(axes, worst, [keys[index] for index in drawn], f"worst {label}{note}")
    if best is not None and not keys[first].is_condition:
        legend = "best, at its worst" if keys[second].is_condition else "best"
        x, y = (best[index] for index in drawn)
        axes.plot(x, y, "*", color="white", markeredgecolor="k", markersize=11, label=legend)


def _tick_label(value: object, all_values: Sequence[object]) -> str:
    """Returns a short label. That of a section has the first keys in which it differs."""
    if isinstance(value, float):
        return f"{value:.3g}"
    if not isinstance(value, dict):
        return escape_label(str(value).replace("'", "")[:_MAX_LABEL_LENGTH])
    sections = [other for other in all_values if isinstance(other, dict)]
    differing = []
    for key, item in value.items():
        if any(section.get(key) != item for section in sections):
            differing.append(key)
    keys = differing[:_MAX_LABEL_KEYS] or ["type"]
    lines = [
        f"{escape_label(str(key))}: {_tick_label(value[key], [])}" for key in keys if key in value
    ]
    return "\n".join(lines)


def _label_axis(axis: Axis, key: GridKey) -> None:
    """Labels an axis on which the key's values lie at 0, 1, 2 and so on."""
    indices = range(0, len(key.values), len(key.values) // _MAX_TICKS + 1)
    axis.set_ticks(indices, [_tick_label(key.values[index], key.values) for index in indices])
    axis.set_label_text(escape_label(_title(key)))


def _draw_curve(axes: Axes, metric: Values, key: GridKey, label: str) -> None:
    """Draws `metric`, whose shape is (the key's values, variations)."""
    is_quantity = _is_quantity(key)
    if is_quantity:
        x = np.array(key.values, float)
        order = np.argsort(x)
        x = x[order]
        metric = metric[order]
        axes.set_xlabel(escape_label(_title(key)))
        if 0 < _LOG_AXIS_RATIO * x[0] <= x[-1]:
            axes.set_xscale("log")
        axes.margins(x=0.03)
    else:
        x = np.arange(len(key.values), dtype=float)
        _label_axis(axes.xaxis, key)
        axes.set_xlim(-0.5, len(x) - 0.5)

    worst = metric.max(axis=1)
    least = metric.min(axis=1)
    has_variations = metric.shape[1] > 1
    style = "o-" if is_quantity else "o"
    axes.plot(x, worst, style, markersize=3.5, label="worst" if has_variations else None)
    if has_variations and is_quantity:
        axes.fill_between(x, least, worst, alpha=0.2, linewidth=0, label="all variations")
    elif has_variations:
        axes.vlines(x, least, worst, alpha=0.3, linewidth=6, label="all variations")

    tripped = np.isnan(worst)
    if tripped.any():
        heights = np.full(tripped.sum(), _TRIP_MARK_HEIGHT)
        transform = axes.get_xaxis_transform()
        axes.plot(
            x[tripped], heights, "x", transform=transform, color=COLOURS[1], label="a run tripped"
        )
    axes.set_ylabel(label)
    if _spans_ratio(worst[~tripped], _LOG_AXIS_RATIO):
        axes.set_yscale("log")


def _spans_ratio(values: Values, ratio: float) -> bool:
    """Returns whether all values are positive, and the largest is over `ratio` times the least."""
    return bool(len(values) and 0 < ratio * values.min() < values.max())


def _draw_heat_map(axes: Axes, worst: Values, keys: list[GridKey], label: str) -> None:
    axes.grid(False)
    finite = worst[np.isfinite(worst)]
    norm = LogNorm() if _spans_ratio(finite, _LOG_COLOUR_RATIO) else None
    image = axes.imshow(worst.T, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    axes.figure.colorbar(image, ax=axes, label=label)
    if len(finite) < worst.size:
        x, y = np.nonzero(np.isnan(worst))
        axes.plot(x, y, "x", color="0.4", markersize=4, label="a run tripped")
    _label_axis(axes.xaxis, keys[0])
    _label_axis(axes.yaxis, keys[1])
