"""The figure of `rtctl design red`: a close-up of the velocities, and the error over r."""

from pathlib import Path

import numpy as np

from rtctl.design.results import RedDesign
from rtctl.log.display_units import choose_display_unit
from rtctl.numerics.arrays import Values
from rtctl.views.figures import COLOURS, new_figure

_CLOSE_UP_END = 0.95  # of the record, short of the smoothing's edge effects
_CLOSE_UP_ROWS = 4000  # at most
_CLOSE_UP_ZERO_CROSSINGS = 5  # at most: two periods


def plot_differentiators(design: RedDesign, path: Path) -> None:
    choice = design.choice
    factor, unit = choose_display_unit(f"{design.position_unit}/s")
    rows = _close_up(choice.reference)
    time = np.asarray(rows) * design.step
    red_colour, lowpass_colour = COLOURS[:2]
    with new_figure(path, rows=2, height=4.8, share_x=False) as (close_up, errors):
        lowpass = factor * choice.lowpass[rows]
        close_up.plot(time, lowpass, color=lowpass_colour, linewidth=0.6, label="100 Hz low-pass")
        red = factor * choice.red[rows]
        close_up.plot(time, red, color=red_colour, linewidth=0.8, label=f"RED, r = {choice.r:g}")
        reference = factor * choice.reference[rows]
        close_up.plot(time, reference, "k--", linewidth=0.8, label="smoothed without lag")
        close_up.set(xlabel="time (s)", ylabel=f"velocity ({unit})")

        tried_r, tried_errors = choice.tried
        errors.loglog(tried_r, factor * tried_errors, ".-", color=red_colour)
        errors.axhline(factor * choice.lowpass_rms_error, color=lowpass_colour)
        errors.set(xlabel="$r$", ylabel=f"rms error ({unit})")


def _close_up(velocity: Values) -> range:
    end = int(len(velocity) * _CLOSE_UP_END)
    start = max(end - _CLOSE_UP_ROWS, 0)
    zero_crossings = np.flatnonzero(np.diff(np.sign(velocity[:end])))
    if len(zero_crossings) >= _CLOSE_UP_ZERO_CROSSINGS:
        start = max(start, int(zero_crossings[-_CLOSE_UP_ZERO_CROSSINGS]))
    return range(start, end)
