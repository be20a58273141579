"""A sweep as a curve or a heat map."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from rtctl.log.display import shown_as
from rtctl.views.figures import COLOURS, figure, literal
from rtctl.views.reports import metric_title


def plot_sweep(metric: Any, values: dict[str, list[Any]], name: str, unit: str, path: Path) -> None:
    """`metric` has the grid's shape with the variations last, and NaN for a run that did not complete."""
    factor, unit = shown_as(unit, metric[np.isfinite(metric)].max(initial=0.0))
    metric, label = factor * metric, literal(metric_title(name) + (f" ({unit.replace('^2', '²')})" if unit else ""))
    axes_values = list(values.items()) or [("variation", list(range(1, metric.size + 1)))]
    with figure(path, height=4.2) as (axes,):
        axes.set_title("simulated", loc="right", color="0.4", fontsize="small")
        if len(axes_values) == 1:
            _curve(axes, metric.reshape(len(axes_values[0][1]), -1), *axes_values[0], label)
        else:
            worst = metric.max(axis=-1)
            others = tuple(range(2, worst.ndim))
            note = ", at the best of the other keys" if others else ""
            _heat_map(axes, np.fmin.reduce(worst, axis=others), axes_values[:2], f"worst {label}{note}")


def _label(value: Any, among: list[Any]) -> str:
    """Of a section, only the first keys in which it differs from the others."""
    if not isinstance(value, dict):
        return f"{value:.3g}" if isinstance(value, float) else literal(str(value).replace("'", "")[:24])
    sections = [other for other in among if isinstance(other, dict)]
    keys = [key for key, own in value.items() if any(other.get(key) != own for other in sections)] or ["type"]
    return "\n".join(f"{literal(str(key))}: {_label(value.get(key), [])}" for key in keys[:3] if key in value)


def _ticks(axis: Any, title: str, values: list[Any]) -> None:
    shown = range(0, len(values), len(values) // 10 + 1)
    axis.set_ticks(shown, [_label(values[k], values) for k in shown])
    axis.set_label_text(literal(title))


def _curve(axes: Any, metric: Any, title: str, values: list[Any], label: str) -> None:
    if all(isinstance(value, int | float) and np.isfinite(value) for value in values):
        order = np.argsort(values)
        x, metric = np.array(values, float)[order], metric[order]
        axes.set(xlabel=literal(title), xscale="log" if 0 < 20 * x[0] <= x[-1] else "linear")
    else:
        x = np.arange(len(values), dtype=float)
        _ticks(axes.xaxis, title, values)
    worst = metric.max(axis=1)
    axes.plot(
        x, worst, "o" if title == "variation" else "o-", markersize=3.5, label="worst" if metric.shape[1] > 1 else None
    )
    if metric.shape[1] > 1:
        axes.fill_between(x, metric.min(axis=1), worst, alpha=0.2, linewidth=0, label="all variations")
    if (tripped := np.isnan(worst)).any():
        top = {"transform": axes.get_xaxis_transform(), "color": COLOURS[1], "label": "a run tripped"}
        axes.plot(x[tripped], np.full(tripped.sum(), 0.97), "x", **top)
    finite = worst[~tripped]
    axes.set(ylabel=label, yscale="log" if len(finite) and 0 < 20 * finite.min() < finite.max() else "linear")
    axes.margins(x=0.03)


def _heat_map(axes: Any, worst: Any, both: list[tuple[str, list[Any]]], label: str) -> None:
    axes.grid(False)
    finite = worst[np.isfinite(worst)]
    norm = LogNorm() if len(finite) and 0 < 5 * finite.min() < finite.max() else None
    image = axes.imshow(worst.T, origin="lower", aspect="auto", cmap="viridis_r", norm=norm)
    axes.figure.colorbar(image, ax=axes, label=label)
    if len(finite) < worst.size:
        axes.plot(*np.nonzero(np.isnan(worst)), "x", color="0.4", markersize=4, label="a run tripped")
    if len(finite):
        best = np.unravel_index(np.nanargmin(worst), worst.shape)
        axes.plot(*best, "*", color="white", markeredgecolor="k", markersize=11, label="best")
    for axis, (title, values) in zip((axes.xaxis, axes.yaxis), both, strict=True):
        _ticks(axis, title, values)
