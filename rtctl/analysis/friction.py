"""Fits force = inertia y'' + viscous y' + coulomb sign(y') + offset, by least squares."""

from dataclasses import dataclass

import numpy as np

from rtctl.analysis.measurement import Values
from rtctl.analysis.smoothing import motion_band, smoothed

NAMES = ("inertia", "viscous", "coulomb", "offset")
_BLOCKS = 40
_NOISE_SHARE = 1e-3  # of the acceleration's power; it is also the bias that noise gives the inertia


@dataclass(frozen=True)
class Friction:
    values: dict[str, float]
    uncertainty: dict[str, float]
    explained: float  # the share of the force's variance
    reverses: bool  # if not, Coulomb friction and offset are one


def fit_friction(position: Values, force: Values, step: float) -> Friction | None:
    """None if the record hardly moves."""
    band = motion_band(position)
    smooth = smoothed(position, band)
    velocity = np.gradient(smooth, step)
    noise = np.random.default_rng(0).normal(0, np.std(position - smooth) / np.sqrt(1 - 2 * band), 1 << 16)
    noise_velocity = np.gradient(smoothed(noise, band), step)

    # While the carriage sticks, friction is whatever holds it and the equation does not apply.
    moving = np.abs(velocity) > max(3 * np.std(noise_velocity), 0.01 * np.std(velocity))
    edge = min(int(3 / band), len(position) // 10)
    moving[:edge] = moving[-edge:] = False
    if moving.sum() < 20 or moving.mean() < 0.05:
        return None
    terms = [
        np.gradient(velocity, step),
        velocity,
        smoothed(np.sign(velocity) * moving, band),
        1.0,
        smoothed(force, band),
    ]
    rows = np.array([term * moving for term in terms])

    # A filter that acts on every term alike leaves the equation true. Narrow it until noise no longer matters.
    noise_acceleration = np.gradient(noise_velocity, step) * np.resize(
        moving[:: len(moving) // len(noise) + 1], len(noise)
    )
    cutoff = band / 2
    while cutoff > max(band / 30, 30 / len(position)) and (
        np.var(smoothed(noise_acceleration, cutoff)) > _NOISE_SHARE * np.var(smoothed(rows[0], cutoff))
    ):
        cutoff /= 1.5
    rows = np.array([smoothed(row, cutoff)[:: max(1, int(0.2 / cutoff))] for row in rows])
    regressors, target = rows[:-1].T, rows[-1]
    inverse = np.linalg.pinv(regressors.T @ regressors, rcond=1e-14, hermitian=True)
    values = inverse @ regressors.T @ target
    residual = target - regressors @ values

    # The residuals are far from white, so the uncertainty comes from how whole stretches of the record disagree.
    pulls = np.array([part.sum(axis=0) for part in np.array_split(regressors * residual[:, None], _BLOCKS)])
    deviations = np.sqrt(np.sum((pulls @ inverse) ** 2, axis=0))
    forward = np.mean(velocity[moving] > 0)
    varying = target - values[3] * regressors[:, 3]
    return Friction(
        dict(zip(NAMES, values.tolist(), strict=True)),
        dict(zip(NAMES, deviations.tolist(), strict=True)),
        float(1 - np.var(residual) / max(np.var(varying), 1e-300)),
        reverses=bool(0.02 < forward < 0.98),
    )
