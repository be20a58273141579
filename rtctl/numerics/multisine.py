"""Phases that give a multisine a low crest factor, which is its peak over its rms.

The multisine is u(θ) = Σ aₖ sin(nₖ θ + φₖ), with harmonics nₖ of one period. The search starts from
Schroeder's phases, and minimises the p-norm of u for rising p: that norm tends to the peak.

The search magnifies a last bit. So that its result is the same on any PC, it uses no BLAS, no
product of complex arrays and no sine of a double, all of which round by the processor.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtctl.numerics.arrays import Values
from rtctl.numerics.matrices import minimise

_NORM_SQUARINGS = (2, 3, 5, 7)  # the norms have p = 4, 8, 32 and 128 (empirical)
_EVALUATIONS_PER_NORM = 40  # empirical
_SYMMETRY_OFFSET = 0.3  # rad: moves the start off any symmetry, where the gradient vanishes
# The least samples in a period of the highest harmonic: in the search, and for the peak's bound.
_SEARCH_OVERSAMPLING = 5
_FINAL_OVERSAMPLING = 64
_RANDOM_DRAWS = 24  # empirical
_NEWTON_STEPS = 3  # from the sample that is nearest to zero onto the zero crossing


class LowCrestPhases(NamedTuple):
    phases: Values  # φₖ in rad, from 0 to 2π
    peak: float  # an upper bound of |u|, which holds between samples too


class _Lines(NamedTuple):
    harmonics: NDArray[np.int64]
    amplitudes: Values


def low_crest_phases(harmonics: ArrayLike, amplitudes: ArrayLike = 1.0) -> LowCrestPhases:
    """Returns phases with a low peak, for which the multisine starts at zero.

    `harmonics` are whole numbers from 1 up, in rising order. `amplitudes` has one value for each
    harmonic, or one for all.
    """
    numbers = np.array(harmonics, np.int64)
    lines = _Lines(numbers, np.ones(len(numbers)) * np.asarray(amplitudes, float))
    phases = _schroeder_phases(lines) + _SYMMETRY_OFFSET
    for squarings in _NORM_SQUARINGS:
        cost = partial(_log_norm, lines=lines, squarings=squarings)
        phases = minimise(cost, phases, _EVALUATIONS_PER_NORM)

    wave = _sample_period(lines, phases, _FINAL_OVERSAMPLING)
    start_angle = _zero_crossing(lines, phases, wave)
    # Between two samples, a sum of sines exceeds them by no more than its highest harmonic would.
    peak = np.abs(wave).max() / math.cos(math.pi * numbers[-1] / len(wave))
    return LowCrestPhases((phases + numbers * start_angle) % (2 * np.pi), float(peak))


def noise_like_phases(harmonics: ArrayLike, amplitudes: ArrayLike) -> Values:
    """Returns the phases with the lowest peak among a few seeded, random draws.

    Those of `low_crest_phases` resemble a sweep, which dwells on one frequency at a time. An axis
    with friction then sticks while the high lines play. With these, the low lines keep it sliding.
    """
    lines = _Lines(np.array(harmonics, np.int64), np.asarray(amplitudes, float))
    turns = np.random.default_rng(0).random((_RANDOM_DRAWS, len(lines.harmonics)))
    draws: Values = 2 * np.pi * turns + np.pi / 2  # as cosines
    peaks = [np.abs(_sample_period(lines, phases, _SEARCH_OVERSAMPLING)).max() for phases in draws]
    return np.asarray(draws[np.argmin(peaks)])


def _schroeder_phases(lines: _Lines) -> Values:
    """Returns the phases of a sweep that dwells on each line in proportion to its power."""
    count = len(lines.harmonics)
    squares = lines.amplitudes * lines.amplitudes
    powers = squares / squares.mean()
    power_below = np.cumsum(powers) - powers
    gaps = np.diff(lines.harmonics, prepend=0)
    phases = np.pi * power_below**2 / count - 2 * np.pi * np.cumsum(gaps * power_below) / count
    return np.asarray(phases)


def _log_norm(phases: Values, lines: _Lines, squarings: int) -> tuple[float, Values]:
    """Returns the logarithm of the p-norm with p = 2^squarings, and its gradient by the phases."""
    wave = _sample_period(lines, phases, _SEARCH_OVERSAMPLING)
    peak = np.abs(wave).max()
    even_power = wave / peak  # ends as (u/peak)^p
    odd_power = np.ones_like(wave)  # ends as (u/peak)^(p - 1)
    for _ in range(squarings):
        odd_power *= even_power
        even_power *= even_power
    total = even_power.sum()
    log_norm = np.log(np.longdouble(peak)) + np.log(np.longdouble(total)) / 2**squarings

    spectrum = np.fft.rfft(odd_power)[lines.harmonics]
    sines, cosines = _sin_cos(phases)
    correlation = spectrum.real * cosines + spectrum.imag * sines
    return float(log_norm), lines.amplitudes * correlation / (peak * total)


def _zero_crossing(lines: _Lines, phases: Values, wave: Values) -> float:
    """Returns an angle θ at which u is zero, by Newton's method. `wave` is one period of u."""
    angle = float(2 * np.pi * np.argmin(np.abs(wave)) / len(wave))
    for _ in range(_NEWTON_STEPS):
        sines, cosines = _sin_cos(lines.harmonics * angle + phases)
        slope = (lines.amplitudes * lines.harmonics * cosines).sum()
        angle -= (lines.amplitudes * sines).sum() / slope
    return angle


def _sample_period(lines: _Lines, phases: Values, oversampling: int) -> Values:
    """Returns one period of u, by an inverse FFT whose length is a power of two."""
    size = 1 << int(oversampling * lines.harmonics[-1]).bit_length()
    sines, cosines = _sin_cos(phases)
    spectrum = np.zeros(size // 2 + 1, complex)
    spectrum.real[lines.harmonics] = 0.5 * size * sines * lines.amplitudes
    spectrum.imag[lines.harmonics] = -0.5 * size * cosines * lines.amplitudes
    return np.fft.irfft(spectrum)


def _sin_cos(angles: Values) -> tuple[Values, Values]:
    long_angles = angles.astype(np.longdouble)
    return np.sin(long_angles).astype(float), np.cos(long_angles).astype(float)
