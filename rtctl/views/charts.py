"""Figures of design and prediction."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtctl.log.display import shown_as
from rtctl.views.figures import COLOURS, figure, literal

if TYPE_CHECKING:
    from rtctl.analysis.differentiation import RedChoice

_OMEGA = r"frequency $\omega$ (rad/s)"


def plot_sensitivity(facts: dict[str, Any], path: Path) -> None:
    factor, unit = shown_as(facts["position_unit"])
    with figure(path, height=3.8) as (axes,):
        for curve in facts["curves"]:
            upper = [factor * each[-1] if each else np.nan for each in curve["roots"]]
            (line,) = axes.loglog(
                curve["omega"],
                upper,
                label=f"{literal(curve['name'])}, E = {curve['disturbance']:g} {facts['output_unit']}",
            )
            others = [
                (w, factor * root) for w, each in zip(curve["omega"], curve["roots"], strict=True) for root in each[:-1]
            ]
            if others:
                axes.plot(*zip(*others, strict=True), ".", markersize=2, color=line.get_color(), label="its other root")
            if points := curve.get("simulated"):
                amplitude = factor * np.array(points["amplitude"], dtype=float)
                axes.plot(points["omega"], amplitude, "o", fillstyle="none", color=line.get_color())
        if "simulated" in facts["curves"][0]:
            axes.plot([], [], "o", fillstyle="none", color="0.3", label="simulated")
        for crossing in facts["crossovers"]:
            axes.axvline(crossing["omega"], color="0.5", linestyle=":")
            where = (crossing["omega"], 0.03)
            axes.annotate(f" {where[0]:.3g} rad/s", where, xycoords=("data", "axes fraction"), color="0.3")
        axes.set(xlabel=_OMEGA, ylabel=f"error amplitude ({unit})")


def plot_differentiators(choice: "RedChoice", step: float, path: Path, position_unit: str) -> None:
    factor, unit = shown_as(f"{position_unit}/s")
    with figure(path, rows=2, height=4.8, share=False) as (close_up, errors):
        end = len(choice.reference) * 19 // 20
        crossings = np.flatnonzero(np.diff(np.sign(choice.reference[:end])))
        rows = np.arange(max(end - 4000, crossings[-5] if len(crossings) > 4 else 0, 0), end)
        close_up.plot(
            rows * step, factor * choice.lowpass[rows], color=COLOURS[1], linewidth=0.6, label="100 Hz low-pass"
        )
        close_up.plot(
            rows * step, factor * choice.red[rows], color=COLOURS[0], linewidth=0.8, label=f"RED, r = {choice.r:g}"
        )
        close_up.plot(rows * step, factor * choice.reference[rows], "k--", linewidth=0.8, label="smoothed without lag")
        close_up.set(xlabel="time (s)", ylabel=f"velocity ({unit})")
        errors.loglog(choice.tried[0], factor * choice.tried[1], ".-", color=COLOURS[0])
        errors.axhline(factor * choice.lowpass_rms_error, color=COLOURS[1])
        errors.set(xlabel="$r$", ylabel=f"rms error ({unit})")
