"""First guesses, by least squares on the equation of motion. Sticking and modes bias them, so there are several."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import butter, sosfiltfilt

from rtctl.identification.estimation.candidate import Candidate, Spectrum
from rtctl.numerics.arrays import Values

_RIGID = ("mass", "damping", "stiffness", "lag", "delay")
_CUTOFFS = 7
_DELAYS = 20


def _candidate(
    mass: float, damping: float, stiffness: float, late: float, sign: float, **more: float
) -> Candidate:
    values = dict(
        zip(
            _RIGID,
            (mass, max(damping, 0.0), max(stiffness, 0.0), 0.3 * late, 0.7 * late),
            strict=True,
        )
    )
    return Candidate(values | more, (*values, *more), sign)


def guesses_from_motion(step: float, pieces: list[tuple[Values, Values]]) -> Iterator[Candidate]:
    """One for each of several bandwidths. `pieces` are of input and position."""
    length = len(pieces[0][0])
    for cutoff in np.geomspace(min(12 / length, 0.1), 0.15, _CUTOFFS):  # of the sampling rate
        low_pass, stride = butter(4, 2 * cutoff, output="sos"), max(1, int(0.1 / cutoff))
        edge = min(int(1 / cutoff), length // 8)
        delays = np.unique(
            np.linspace(0, min(max(0.3 / cutoff, 25), edge + 25, length // 8), _DELAYS).astype(int)
        )
        rows = np.arange(max(edge, delays[-1]), length - edge - 1, stride)
        terms, drives = [], []
        for inputs, positions in pieces:
            drive, position = sosfiltfilt(
                low_pass, [inputs, positions], padlen=min(length - 1, 3 * edge)
            )
            speed = np.gradient(position, step)
            way = sosfiltfilt(low_pass, np.sign(speed), padlen=0)
            terms.append(
                [
                    own[rows]
                    for own in (np.gradient(speed, step), speed, position, way, np.ones(length))
                ]
            )
            drives.append(drive[rows - delays[:, None]])
        if guess := _regress(np.hstack(terms).T, np.hstack(drives).T, delays * step + 0.1 * step):
            yield guess


def _regress(terms: Values, drives: Values, delays: Values) -> Candidate | None:
    """`drives` has a column for each delay."""
    sizes = np.linalg.norm(terms, axis=0) + 1e-300
    values = np.linalg.lstsq(terms / sizes, drives, rcond=1e-6)[0] / sizes[:, None]
    misfits = np.var(drives - terms @ values, axis=0) / (np.var(drives, axis=0) + 1e-300)
    best = int(np.argmin(misfits))
    strengths = values[:3, best] * np.std(terms[:, :3], axis=0)
    sign = float(np.sign(strengths.sum()))
    mass, damping, stiffness, coulomb, hold = sign * values[:, best]
    if not sign or not np.isfinite(values[:, best]).all():
        return None
    mass = max(abs(mass), 0.02 * np.abs(strengths).sum() / (np.std(terms[:, 0]) + 1e-300))
    hold += min(stiffness, 0.0) * terms[:, 2].mean() + min(coulomb, 0.0) * terms[:, 3].mean()
    return _candidate(
        mass, damping, stiffness, float(delays[best]), sign, coulomb=max(coulomb, 0.0), hold=hold
    )


def guesses_from_response(omega: Values, gain: Spectrum) -> Iterator[Candidate]:
    """One for each of several lower parts of the band."""
    for count in np.unique(np.linspace(max(4, len(omega) // 8), len(omega), _CUTOFFS).astype(int)):
        s, tries = 1j * omega[:count], []
        for delay in np.linspace(0.02, 6, 3 * _DELAYS) / omega[count - 1]:
            terms = np.column_stack([s * s, s, s**0]) * (gain[:count] * np.exp(s * delay))[:, None]
            real = np.vstack([terms.real, terms.imag])
            sizes, target = np.linalg.norm(real, axis=0), np.r_[np.ones(count), np.zeros(count)]
            values = np.linalg.lstsq(real / sizes, target)[0]
            sign = np.sign(values.sum())
            stable = np.maximum(sign * values, 0) * sign
            tries.append(
                (
                    float(np.sum((real / sizes @ stable - target) ** 2)),
                    delay,
                    sign,
                    np.maximum(sign * values, [0.01, 0, 0]) / sizes,
                )
            )
        _, delay, sign, (mass, damping, stiffness) = min(tries, key=lambda own: own[0])
        yield _candidate(mass, damping, stiffness, delay, float(sign) or 1.0)
