"""The quick search: screens a grid of PIDs for robustness on a set of plants.

The hold PID, `design pid` and autotune's first controller each lay out a grid for their own
purpose, and all judge it here. `design/pid_optimiser.py` is the slower, global search.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from rtctl.linear.controllers import lowpass_derivative, pid_controller
from rtctl.linear.coupling import UNCOUPLED, Coupling
from rtctl.linear.loop import Loop
from rtctl.linear.pid import Filters, Pid, filters_in_series
from rtctl.numerics.arrays import Spectrum, Values

# Enough PIDs at once for NumPy to pay, and few enough to waste little after a hit. Empirical.
_BATCH = 64


def pid_responses(pids: Sequence[Pid], s: Spectrum, rate: float) -> Spectrum:
    """Returns C(s), with the shape (PIDs, frequencies)."""
    parameters = np.array([(pid.kp, pid.ki, pid.kd, pid.derivative_cutoff) for pid in pids])
    kp, ki, kd, cutoff = parameters.reshape(-1, 4).T[..., None]
    gains = {"kp": kp, "ki": ki, "kd": kd}
    responses = pid_controller(gains, rate, lowpass_derivative(cutoff, rate)).response(s)

    rows_by_filters: dict[Filters, list[int]] = defaultdict(list)
    for row, pid in enumerate(pids):
        if pid.filters:
            rows_by_filters[pid.filters].append(row)
    for filters, rows in rows_by_filters.items():
        responses[rows] *= filters_in_series(filters, rate).response(s)
    return responses


def worst_sensitivity_peaks(
    pids: Sequence[Pid],
    loops: Sequence[Loop],
    limit: float = math.inf,
    coupling: Coupling = UNCOUPLED,
) -> Values:
    """Returns each PID's highest sensitivity peak over the loops; infinite if one is unstable.

    A PID that has exceeded `limit` on one loop is not tried on the others.
    """
    peaks = np.zeros(len(pids))
    for loop in loops:
        remaining = np.flatnonzero(np.isfinite(peaks) & (peaks <= limit))
        if not len(remaining):
            break
        control = pid_responses([pids[index] for index in remaining.tolist()], loop.s, loop.rate)
        on_this_loop = loop.sensitivity_peaks(loop.plant * control, coupling)
        peaks[remaining] = np.maximum(peaks[remaining], on_this_loop)
    return peaks


def first_robust(pids: Sequence[Pid], loops: Sequence[Loop], max_peak: float) -> Pid | None:
    """Returns the first PID whose sensitivity peaks at most at `max_peak` on every loop."""
    for start in range(0, len(pids), _BATCH):
        batch = pids[start : start + _BATCH]
        robust = worst_sensitivity_peaks(batch, loops, max_peak) <= max_peak
        if robust.any():
            return batch[int(robust.argmax())]
    return None
