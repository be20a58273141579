"""Figures of identification, design and prediction."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtctl.contract.units import AxisUnits
from rtctl.log.display import shown_as
from rtctl.views.figures import COLOURS, figure

if TYPE_CHECKING:
    from rtctl.analysis.differentiation import RedChoice
    from rtctl.analysis.identification import Identification

_OMEGA = r"frequency $\omega$ (rad/s)"


def plot_bode(found: "Identification", path: Path, *, simulated: bool | None, units: AxisUnits) -> None:
    """`simulated` is None for another program's data, whose units we do not know."""
    data, model = found.response, found.model
    with figure(path, rows=3, height=5.4, heights=(3, 2.2, 1)) as (magnitude, phase, coherence):
        omega = np.geomspace(0.85 * min(data.omega, default=1.0), 1.18 * max(data.omega, default=1000.0), 400)
        fit = model.response(omega)
        angle = np.degrees(np.unwrap(np.angle(1j * fit))) - 90
        used = np.isin(data.omega, found.fitted.omega)
        # Each point is drawn on the turn nearest the model's.
        angles = np.interp(data.omega, omega, angle) + np.angle(data.gain / model.response(data.omega), deg=True)
        name = "data (simulated)" if simulated else "data"
        for kept, colour, label in ((used, COLOURS[0], name), (~used, "0.65", "not fitted")):
            if kept.any():
                style = {"color": colour, "markersize": 4 if len(data.omega) < 60 else 2.2}
                magnitude.semilogx(data.omega[kept], 20 * np.log10(abs(data.gain[kept])), "o", label=label, **style)
                phase.plot(data.omega[kept], angles[kept], "o", **style)
                coherence.plot(data.omega[kept], data.coherence[kept], "o", **style)
        label = "model, linear part" if found.friction else "model"
        magnitude.semilogx(
            omega, 20 * np.log10(abs(fit)), color=COLOURS[1], label=label + " (doubtful)" * bool(found.warnings)
        )
        phase.plot(omega, angle, color=COLOURS[1])
        magnitude.set_ylabel("magnitude (dB)" if simulated is None else f"magnitude (dB re 1 {units.of('m/V')})")
        phase.set_ylabel("phase (°)")
        coherence.set(ylabel="coherence", xlabel=_OMEGA, ylim=(-0.05, 1.1))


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
