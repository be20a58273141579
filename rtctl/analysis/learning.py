"""Iterative learning: from one trial's error to the next one's feed-forward, in the band that has earned trust.

The feed-forward takes over what the feedback gave, and adds what the model needs to undo the error. In a linear loop
that leaves S (1 - plant/model) of the error, so it needs no model of the controller.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from rtctl.analysis.loop import body_response, drive_response
from rtctl.analysis.measurement import Values
from rtctl.contract import Plant

_PER_OCTAVE = 4  # bands in which errors are compared
_EDGE = 1.5  # the filter falls from 1 to 0 between its band and this many times that
_WIDENING = 1.8  # of the band, after a trial that bore it out
_ABOVE_NOISE = 3.0  # in power
_WORSE = 2.0  # in power
_SHARE = 0.02  # of the error's power, below which a band's growth is no sign of anything
_MOST_GAIN = 10.0  # of the inverse at an antiresonance, over that of the rigid body


class Trial(NamedTuple):
    table: Values
    error: Values
    feedback: Values  # all of the output that was not fed forward or injected

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.error**2)))


class Learner:
    """It always goes on from the best trial."""

    def __init__(self, plant: Plant, rate: float, first: Trial, reference: Values) -> None:
        self.best, self._rate, self._ticks = first, rate, len(first.error)
        self._size = fft.next_fast_len(3 * self._ticks, real=True)
        self._omega = math.tau * fft.rfftfreq(self._size, 1 / rate)
        s = 1j * np.maximum(self._omega, self._omega[1] / 100)
        drive = drive_response(plant, rate, s)
        self._model, rigid = (body_response(plant, s, modes=modes) * drive for modes in (True, False))
        self._inverse = self._model.conj() / (np.abs(self._model) ** 2 + np.abs(rigid / _MOST_GAIN) ** 2 / 4)
        count = round(_PER_OCTAVE * math.log2(len(s) / 6))
        self._edges = np.unique(np.r_[0, np.geomspace(6, len(s), max(count, 2)).astype(int)])
        self._centres = self._omega[(self._edges[:-1] + self._edges[1:]) // 2]
        self._ceiling, self._step = math.pi * rate / (2 * _EDGE), 1.0
        self.band = min(self._first_band(reference), self._ceiling)  # rad/s
        self.learnt_band = 0.0  # the widest that the best table has

    @property
    def noise(self) -> float:
        """The rms of white noise that is as strong as the top of the error's spectrum."""
        return math.sqrt(self._floor(self.best.error) * 2 / (self._size * self._ticks) * len(self._omega))

    def _spectrum(self, values: Values) -> Any:
        """Each end fades out beyond the record, so that neither makes a jump."""
        spare = self._size - self._ticks
        fading = np.cos(np.linspace(0, math.pi / 2, spare)) ** 2
        first, last = (float(np.mean(end)) for end in (values[:4], values[-4:]))
        return fft.rfft(np.r_[values, last * fading + first * fading[::-1]])

    def _power(self, spectrum: Any) -> Values:
        return np.asarray(np.add.reduceat(np.abs(spectrum) ** 2, self._edges[:-1]) / np.diff(self._edges))

    def _floor(self, error: Values) -> float:
        top = np.abs(self._spectrum(error)[len(self._omega) // 3 :]) ** 2
        return float(np.median(top)) / math.log(2) + 1e-300

    def _first_band(self, reference: Values) -> float:
        """Where the feedback itself relies on the model; or, if that is higher, where the motion is."""
        error, acting = self._power(self._spectrum(self.best.error)), self._spectrum(self.best.feedback) * self._model
        weak = np.flatnonzero((self._power(acting) < error)[1:])
        crossover = self._centres[weak[0] + 1 if len(weak) else -1]
        motion = np.cumsum(np.abs(self._spectrum(reference) * self._omega) ** 2)
        return float(max(crossover, self._omega[np.searchsorted(motion, 0.9 * motion[-1])]))

    def proposal(self) -> Values:
        error = self._spectrum(self.best.error)
        clear = np.clip(1 - _ABOVE_NOISE * self._floor(self.best.error) / (self._power(error) + 1e-300), 0, 1)
        weights = np.interp(self._omega, self._centres, uniform_filter1d(clear, 3, mode="nearest"))
        weights *= np.cos(math.pi / 2 * np.clip((self._omega / self.band - 1) / (_EDGE - 1), 0, 1)) ** 2
        change = self._step * weights * (self._spectrum(self.best.feedback) - self._inverse * error)
        return np.asarray(self.best.table + fft.irfft(change, self._size)[: self._ticks])

    def refused(self) -> None:
        """The proposal could not be run."""
        self._step /= 2
        self._ceiling = self.band = self.band / _EDGE

    def add(self, trial: Trial) -> bool:
        """Whether it is the best so far."""
        before, after = (self._power(self._spectrum(each.error)) for each in (self.best, trial))
        total = after * np.diff(self._edges)
        grown = (after > _WORSE * before) & (after > 3 * _ABOVE_NOISE * self._floor(trial.error))
        grown &= (total > _SHARE * total.sum()) & (self._centres < _EDGE * self.band) & (self._centres > self.band / 3)
        better = trial.rms < self.best.rms
        if better:
            self.best, self.learnt_band = trial, max(self.learnt_band, self.band)
        if grown.any():
            self._ceiling = self.band = min(self.band, float(self._centres[grown][0])) / _EDGE
        elif better:
            self.band, self._step = min(_WIDENING * self.band, self._ceiling), min(1.0, 1.5 * self._step)
        else:
            self._step /= 2
        return better
