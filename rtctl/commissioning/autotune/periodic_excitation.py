"""A periodic excitation that makes the most of what a rig can bear, and the response that is measured with it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.analysis.measured_response import Response
from rtctl.numerics.arrays import Values

_SPACING = 0.015  # between lines, so that a mode with 1 % of damping cannot hide
_HIGHEST = 0.35  # of the rate
_CREST = 3.5
_PHASE_DRAWS = 24
_NEIGHBOURS = 6  # empty lines from which a line's uncertainty is taken


class Budget(NamedTuple):
    """Bounds what comes of the excitation. `gains` has a row for each plant that it may meet."""

    gains: Any
    peak: float
    rms: float = math.inf


class Lines:
    """Harmonics of a period of `ticks`. With `even`, the odd ones are left to a motion back and forth.

    Friction then reverses in step with that motion, and so has odd harmonics alone. Every fourth of the lowest
    lines stays empty, to show how much noise and distortion there is.
    """

    def __init__(self, ticks: int, rate: float, *, even: bool) -> None:
        self.ticks, self.rate = ticks, rate
        stride = 2 if even else 1
        top = _HIGHEST * ticks / stride
        numbers = np.unique(
            np.round(np.geomspace(1, top, math.ceil(math.log(top) / _SPACING))).astype(int)
        )
        self.bins = stride * numbers[(numbers % 4 != 0) | (numbers > 2 / _SPACING)]
        self.empty = np.setdiff1d(np.arange(stride, ticks // 2, stride), self.bins)

    @property
    def omega(self) -> Values:
        return self.omega_of(self.bins)

    def omega_of(self, bins: NDArray[np.int64]) -> Values:
        return np.asarray(math.tau * self.rate / self.ticks * bins)

    def excitation(self, wanted: Values, motion: Budget, others: Sequence[Budget]) -> Values:
        """One period, with lines in the proportions `wanted`, but for those that would use up `motion` alone."""
        budgets, worst = [motion, *others], np.abs(np.atleast_2d(motion.gains)).max(axis=0)
        caps = np.geomspace((wanted * worst).min(), (wanted * worst).max(), 40)
        shapes = [np.minimum(wanted, cap / worst) for cap in caps]
        shapes = [
            shape * min(_room_by_rms(shape, budget) for budget in budgets) for shape in shapes
        ]
        per_octave = np.gradient(np.log(self.omega))
        shape = max(shapes, key=lambda each: per_octave @ np.log(each))
        phases = np.random.default_rng(0).random((_PHASE_DRAWS, len(shape)))
        spectrum = min(
            shape * np.exp(1j * math.tau * phases), key=lambda each: np.abs(self._wave(each)).max()
        )
        return self._wave(spectrum * min(self._room(spectrum, budget) for budget in budgets))

    def _wave(self, lines: Any) -> Values:
        spectrum = np.zeros((*lines.shape[:-1], self.ticks // 2 + 1), complex)
        spectrum[..., self.bins] = lines * self.ticks / 2
        return np.fft.irfft(spectrum, self.ticks)

    def _room(self, lines: Any, budget: Budget) -> float:
        waves = self._wave(np.atleast_2d(budget.gains) * lines)
        return float(min(budget.peak / np.abs(waves).max(), budget.rms / waves.std(axis=1).max()))

    def spectrum(self, periods: Values) -> Any:
        """Of the mean of whole periods, at every harmonic."""
        return np.fft.rfft(periods.reshape(-1, self.ticks).mean(axis=0))

    def rms_nearby(self, at_empty: Any) -> Values:
        """For each line, the rms of a spectrum at the nearest empty lines."""
        first = np.clip(
            np.searchsorted(self.empty, self.bins) - _NEIGHBOURS // 2,
            0,
            len(at_empty) - _NEIGHBOURS,
        )
        nearest = at_empty[first[:, None] + np.arange(_NEIGHBOURS)]
        return np.asarray(np.sqrt(np.mean(np.abs(nearest) ** 2, axis=1)))

    def response(self, input: Values, position: Values, model: Any) -> Response:
        """Of the sampled plant, from whole periods. `model` is its response as a function of the frequency.

        What the model leaves of the position at the empty lines is noise and distortion, whatever the feedback.
        """
        U = self.spectrum(input)
        Y = self.spectrum(position)
        spread = self.rms_nearby(
            Y[self.empty] - model(self.omega_of(self.empty)) * U[self.empty]
        ) / math.sqrt(2)
        share = spread / (np.abs(Y[self.bins]) + 1e-300)
        return Response(self.omega, Y[self.bins] / U[self.bins], share, 1 / (1 + 2 * share**2))


def _room_by_rms(amplitudes: Values, budget: Budget) -> float:
    rms = math.sqrt((np.abs(np.atleast_2d(budget.gains) * amplitudes) ** 2).sum(axis=1).max() / 2)
    return min(budget.peak / _CREST, budget.rms) / rms
