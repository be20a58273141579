"""The figure of `rtctl design red`."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtctl.log.display import shown_as
from rtctl.views.figures import COLOURS, figure

if TYPE_CHECKING:
    from rtctl.design.red_search import RedChoice


def plot_differentiators(choice: "RedChoice", step: float, path: Path, position_unit: str) -> None:
    factor, unit = shown_as(f"{position_unit}/s")
    with figure(path, rows=2, height=4.8, share=False) as (close_up, errors):
        end = len(choice.reference) * 19 // 20
        crossings = np.flatnonzero(np.diff(np.sign(choice.reference[:end])))
        rows = np.arange(max(end - 4000, crossings[-5] if len(crossings) > 4 else 0, 0), end)
        close_up.plot(
            rows * step,
            factor * choice.lowpass[rows],
            color=COLOURS[1],
            linewidth=0.6,
            label="100 Hz low-pass",
        )
        close_up.plot(
            rows * step,
            factor * choice.red[rows],
            color=COLOURS[0],
            linewidth=0.8,
            label=f"RED, r = {choice.r:g}",
        )
        close_up.plot(
            rows * step,
            factor * choice.reference[rows],
            "k--",
            linewidth=0.8,
            label="smoothed without lag",
        )
        close_up.set(xlabel="time (s)", ylabel=f"velocity ({unit})")
        errors.loglog(choice.tried[0], factor * choice.tried[1], ".-", color=COLOURS[0])
        errors.axhline(factor * choice.lowpass_rms_error, color=COLOURS[1])
        errors.set(xlabel="$r$", ylabel=f"rms error ({unit})")
