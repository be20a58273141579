"""A sweep as text, as JSON, and as a curve or a heat map."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from rich.table import Table
from rich.text import Text

from rtctl.log.display import shown_as
from rtctl.studies.results import GridKey, SweepResult
from rtctl.views.figures import COLOURS, figure, literal
from rtctl.views.formatting import pairs, quantity
from rtctl.views.reports import metric_title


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
    if best := result.best:
        if best.point:
            rows.append(("best point", _grid_point(best.point, best.units)))
        rows.append((f"worst {result.metric}", quantity(best.worst, result.unit)))
        if best.worst_at:
            rows.append(("worst at", _grid_point(best.worst_at, best.units)))
    rows.append(("wrote", ", ".join(map(str, result.files))))
    return pairs(rows)


def _grid_point(point: Mapping[str, object], units: Mapping[str, str]) -> str:
    values = {
        key: f"{value:.4g}" if isinstance(value, float) else value for key, value in point.items()
    }
    return ", ".join(f"{key}={value}{units.get(key, '')}" for key, value in values.items())


def _title(key: GridKey) -> str:
    return f"{key.name} ({key.unit})" if key.unit else key.name


def _is_quantity(key: GridKey) -> bool:
    """Whether there is anything between two of its values."""
    if key.name.rpartition(".")[2] in ("variation", "seed"):
        return False
    return all(
        type(value) is not bool and isinstance(value, int | float) and math.isfinite(value)
        for value in key.values
    )


def plot_sweep(
    metric: Any, keys: list[GridKey], best: tuple[int, ...] | None, name: str, unit: str, path: Path
) -> None:
    """`metric` has the grid's shape with the variations last, and NaN for a run that did not complete.

    `best` is the index of the best point's worst run.
    """
    factor, unit = shown_as(unit, metric[np.isfinite(metric)].max(initial=0.0))
    metric = factor * metric
    label = literal(metric_title(name) + (f" ({unit.replace('^2', '²')})" if unit else ""))
    keys = keys or [GridKey("variation", list(range(1, metric.size + 1)))]
    with figure(path, height=4.2) as (axes,):
        axes.set_title("simulated", loc="right", color="0.4", fontsize="small")
        if len(keys) == 1:
            _curve(axes, metric.reshape(len(keys[0].values), -1), keys[0], label)
            return
        order = sorted(range(len(keys)), key=lambda n: keys[n].is_condition)  # the choices first
        shown = sorted(order[:2])
        conditions = tuple(n for n in order[2:] if keys[n].is_condition)
        choices = tuple(n for n in order[2:] if not keys[n].is_condition)
        worst = metric.max(axis=(*conditions, len(keys)), keepdims=True)
        worst = np.fmin.reduce(worst, axis=choices).reshape([len(keys[n].values) for n in shown])
        note = ", at the best of the other keys" if choices else ""
        _heat_map(axes, worst, [keys[n] for n in shown], f"worst {label}{note}")
        if best is not None and not keys[order[0]].is_condition:
            marked = "best, at its worst" if keys[order[1]].is_condition else "best"
            axes.plot(
                *(best[n] for n in shown),
                "*",
                color="white",
                markeredgecolor="k",
                markersize=11,
                label=marked,
            )


def _label(value: Any, among: list[Any]) -> str:
    """Of a section, only the first keys in which it differs from the others."""
    if not isinstance(value, dict):
        return (
            f"{value:.3g}"
            if isinstance(value, float)
            else literal(str(value).replace("'", "")[:24])
        )
    sections = [other for other in among if isinstance(other, dict)]
    keys = [
        key for key, item in value.items() if any(other.get(key) != item for other in sections)
    ] or ["type"]
    return "\n".join(
        f"{literal(str(key))}: {_label(value.get(key), [])}" for key in keys[:3] if key in value
    )


def _ticks(axis: Any, title: str, values: list[Any]) -> None:
    shown = range(0, len(values), len(values) // 10 + 1)
    axis.set_ticks(shown, [_label(values[k], values) for k in shown])
    axis.set_label_text(literal(title))


def _curve(axes: Any, metric: Any, key: GridKey, label: str) -> None:
    is_quantity = _is_quantity(key)
    if is_quantity:
        x = np.array(key.values, float)
        order = np.argsort(x)
        x = x[order]
        metric = metric[order]
        axes.set(xlabel=literal(_title(key)), xscale="log" if 0 < 20 * x[0] <= x[-1] else "linear")
        axes.margins(x=0.03)
    else:
        x = np.arange(len(key.values), dtype=float)
        _ticks(axes.xaxis, _title(key), key.values)
        axes.set_xlim(-0.5, len(x) - 0.5)
    worst = metric.max(axis=1)
    varied = metric.shape[1] > 1
    axes.plot(
        x, worst, "o-" if is_quantity else "o", markersize=3.5, label="worst" if varied else None
    )
    if varied and is_quantity:
        axes.fill_between(
            x, metric.min(axis=1), worst, alpha=0.2, linewidth=0, label="all variations"
        )
    elif varied:
        axes.vlines(x, metric.min(axis=1), worst, alpha=0.3, linewidth=6, label="all variations")
    if (tripped := np.isnan(worst)).any():
        top = {
            "transform": axes.get_xaxis_transform(),
            "color": COLOURS[1],
            "label": "a run tripped",
        }
        axes.plot(x[tripped], np.full(tripped.sum(), 0.97), "x", **top)
    finite = worst[~tripped]
    axes.set(
        ylabel=label,
        yscale="log" if len(finite) and 0 < 20 * finite.min() < finite.max() else "linear",
    )


def _heat_map(axes: Any, worst: Any, both: list[GridKey], label: str) -> None:
    axes.grid(False)
    finite = worst[np.isfinite(worst)]
    norm = LogNorm() if len(finite) and 0 < 5 * finite.min() < finite.max() else None
    image = axes.imshow(worst.T, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    axes.figure.colorbar(image, ax=axes, label=label)
    if len(finite) < worst.size:
        axes.plot(
            *np.nonzero(np.isnan(worst)), "x", color="0.4", markersize=4, label="a run tripped"
        )
    for axis, key in zip((axes.xaxis, axes.yaxis), both, strict=True):
        _ticks(axis, _title(key), key.values)
