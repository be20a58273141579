"""The error's amplitude over frequency: as JSON, as a table and as a figure."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from rtctl.design.report import Json, margins_text, units_json
from rtctl.design.sensitivity_result import Sensitivity, SensitivityCurve, SineResponse
from rtctl.errors import printable
from rtctl.log.display import shown_as
from rtctl.views.formatting import quantity
from rtctl.views.reports import grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GREY = "0.3"


def sensitivity_json(result: Sensitivity) -> Json:
    keys: Json = {"curves": [_curve_json(curve) for curve in result.curves]}
    keys["crossovers"] = [crossing._asdict() for crossing in result.crossings]
    return keys | units_json(result.units) | {"warnings": result.warnings}


def _curve_json(curve: SensitivityCurve) -> Json:
    keys: Json = {
        "name": curve.name,
        "disturbance": curve.disturbance,
        "omega": curve.omega,
        "whole_loop": curve.whole_loop,
        "margins": curve.margins._asdict() if curve.margins else None,
        "amplitude": curve.by_the_paper,
        "roots": curve.roots or [[] for _ in curve.omega],
    }
    if curve.simulated is not None:
        keys["simulated"] = {"omega": [omega for omega, _ in curve.simulated]}
        for name in SineResponse._fields:
            keys["simulated"][name] = [getattr(response, name) for _, response in curve.simulated]
    return keys


def sensitivity_text(result: Sensitivity) -> Group:
    """A table for each experiment."""
    parts: list[RenderableType] = []
    for curve in result.curves:
        title = f"{curve.name} ({curve.disturbance:g} {result.units.output})"
        if curve.margins:
            title += f": {margins_text(curve.margins)}"
        parts.append(Text(printable(title)))
        columns = _columns(curve, result.units.position)
        if len(columns) > 1:  # an unstable loop has nothing beside the frequencies
            parts.append(
                grid(list(columns), [list(row) for row in zip(*columns.values(), strict=True)])
            )
    for crossing in result.crossings:
        names = printable(" and ".join(crossing.between))
        parts.append(Text(f"by the paper's formulas, {names} cross at {crossing.omega:.3g} rad/s"))
    return Group(*parts)


def _columns(curve: SensitivityCurve, unit: str) -> dict[str, list[str]]:
    columns = {"ω (rad/s)": [f"{omega:.4g}" for omega in curve.omega]}
    if any(amplitude is not None for amplitude in curve.whole_loop):
        columns["whole loop"] = [
            "rejected" if value == 0 else quantity(value, unit) for value in curve.whole_loop
        ]
    if curve.simulated:
        columns["simulated"] = [
            "trips" if run.trip else quantity(run.amplitude, unit) for _, run in curve.simulated
        ]
    if curve.roots is not None:
        alternatives = (
            " or ".join(quantity(root, unit) for root in roots) for roots in curve.roots
        )
        columns["paper's formula"] = [text or "rejected" for text in alternatives]
    return columns


def plot_sensitivity(result: Sensitivity, path: Path) -> None:
    from rtctl.views.figures import COLOURS, figure, literal

    curves = result.curves
    largest = max(
        value or 0.0 for curve in curves for value in (*curve.whole_loop, *curve.by_the_paper, 0.0)
    )
    factor, unit = shown_as(result.units.position, largest)
    with figure(path, height=3.8) as (axes,):
        axes.set(
            xscale="log",
            yscale="log",
            xlabel=r"frequency $\omega$ (rad/s)",
            ylabel=f"error amplitude ({unit})",
        )
        for number, curve in enumerate(curves):
            label = f"{literal(curve.name)}, E = {curve.disturbance:g} {result.units.output}"
            if curve.margins and not curve.margins.stable:
                label += ": UNSTABLE, so no curve"
            _draw(axes, curve, factor, COLOURS[number % len(COLOURS)], label)
        _name_the_line_styles(axes, curves)
        for _, omega in result.crossings:
            axes.axvline(omega, color="0.5", linestyle=":")
            axes.annotate(
                f" {omega:.3g} rad/s",
                (omega, 0.03),
                xycoords=("data", "axes fraction"),
                color=_GREY,
            )
        axes.margins(x=0.02)


def _draw(axes: "Axes", curve: SensitivityCurve, factor: float, colour: str, label: str) -> None:
    def shown(amplitudes: Sequence[float | None]) -> list[float]:
        return [factor * (amplitude or np.nan) for amplitude in amplitudes]

    axes.plot(curve.omega, shown(curve.whole_loop), color=colour, label=label)
    axes.plot(curve.omega, shown(curve.by_the_paper), "--", color=colour, linewidth=0.7)
    roots_by_omega = zip(curve.omega, curve.roots or (), strict=False)
    lower_roots = [(omega, factor * root) for omega, roots in roots_by_omega for root in roots[:-1]]
    if lower_roots:
        axes.plot(*zip(*lower_roots, strict=True), ".", markersize=1, color=colour)
    if curve.simulated:
        omegas = [omega for omega, _ in curve.simulated]
        axes.plot(
            omegas,
            shown([run.amplitude for _, run in curve.simulated]),
            "o",
            fillstyle="none",
            color=colour,
        )


def _name_the_line_styles(axes: "Axes", curves: Sequence[SensitivityCurve]) -> None:
    if any(any(curve.whole_loop) for curve in curves):
        axes.plot([], [], color=_GREY, label="whole loop")
    if any(any(curve.by_the_paper) for curve in curves):
        axes.plot([], [], "--", color=_GREY, linewidth=0.7, label="paper's formula")
    if any(roots[1:] for curve in curves for roots in curve.roots or ()):
        axes.plot([], [], ":", color=_GREY, label="its other root")
    if curves[0].simulated is not None:
        axes.plot([], [], "o", fillstyle="none", color=_GREY, label="simulated")
