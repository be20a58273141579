"""Chooses RED's r on a recorded position."""

import math
from dataclasses import dataclass

import numpy as np

from rtctl.contract import Kernel, Record, Sample
from rtctl.design.smoothing import motion_band, smoothed
from rtctl.errors import InputError
from rtctl.kernels.differentiators import lowpass, red
from rtctl.numerics.arrays import Values
from rtctl.realtime import playback
from rtctl.realtime.steps import hook_of

_WORST_ERROR = (
    0.5  # of the rms velocity. Empirical: an estimate of 0 would be only twice as far off
)


@dataclass(frozen=True)
class RedChoice:
    r: float
    rms_error: float  # m/s, from the reference
    lowpass_rms_error: float
    rms_velocity: float
    tried: Values  # a row of r and a row of rms errors
    reference: Values
    red: Values
    lowpass: Values

    @property
    def flaw(self) -> str:
        """Empty if RED follows this motion."""
        share = self.rms_error / self.rms_velocity
        if share <= _WORST_ERROR:
            return ""
        lowpass_share = self.lowpass_rms_error / self.rms_velocity
        mend = "record a smoother motion, at a higher rate or with less noise"
        if lowpass_share <= _WORST_ERROR:
            mend = f'use "differentiator: {{type: lowpass, cutoff: 100 Hz}}", which is {lowpass_share:.0%} off'
        return f"at its best r, RED is {share:.0%} off this motion's velocity: {mend}"


def estimate(kernel: Kernel, position: Values, step: float, **options: object) -> Values:
    return play(kernel, kernel.gains(**kernel.options(**options).gains()), position, step)


def play(kernel: Kernel, gains: Record, position: Values, step: float) -> Values:
    """The velocity that the tick would have had."""
    state = kernel.state()
    position, velocity = np.ascontiguousarray(position, dtype=float), np.empty(len(position))
    sample = Sample(period=step, dt=step)
    trace = playback.Trace(
        positions=position.ctypes.data, velocities=velocity.ctypes.data, length=len(position)
    )
    playback.differentiate(hook_of(kernel.step, gains, state, sample), trace, sample)
    return velocity


def choose_r(position: Values, step: float) -> RedChoice:
    """The true velocity is unknown, so the reference is the derivative of the position smoothed without lag."""
    band = motion_band(position)
    smooth = smoothed(position, band)
    if np.std(smooth) <= 3 * np.std(position - smooth) or not np.ptp(position):
        raise InputError(
            "the position hardly moves, so no r is better than another: record configs/red.yaml"
        )
    reference = np.gradient(smooth, step)
    judged = slice(
        len(position) // 20, -len(position) // 50
    )  # RED must converge, and the smoothing has edges

    def error(velocity: Values) -> float:
        return float(np.sqrt(np.mean((velocity - reference)[judged] ** 2)))

    errors: dict[float, float] = {}
    # r³ must outrun the third derivative, whatever the position's unit.
    centre = float(np.std(np.gradient(np.gradient(reference, step), step)[judged])) ** (1 / 3)
    for factors in (np.geomspace(1 / 8, 8, 19), np.geomspace(0.8, 1.25, 9)):
        for r in {min(float(f"{centre * factor:.3g}"), 1e6) for factor in factors} - set(errors):
            errors[r] = error(estimate(red.step, position, step, r=r))
        centre = min(errors, key=errors.__getitem__)
    baseline = estimate(lowpass.step, position, step, cutoff=f"{200 * math.pi} rad/s")
    best = estimate(red.step, position, step, r=centre)
    tried = np.array(sorted(errors.items())).T
    return RedChoice(
        centre,
        errors[centre],
        error(baseline),
        error(0 * reference),
        tried,
        reference,
        best,
        baseline,
    )
