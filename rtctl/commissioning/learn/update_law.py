"""Iterative learning: from one trial's error to the next one's feed-forward, in the band that has earned trust.

The feed-forward takes over what the feedback gave, and adds what the model needs to undo the error. In a linear loop
that removes S (L + plant/model) of the error, so it needs no model of the controller. Each trial then shows, at each
frequency, how much it did remove. Later steps are divided by that, and are small where it is uncertain.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from rtctl.contract import Plant
from rtctl.linear.plant_model import PlantModel
from rtctl.numerics.arrays import Values

_PER_OCTAVE = 4  # bands in which an error is told from the noise
_EDGE = 1.5  # the filter falls from 1 to 0 between its band and this many times that
_WIDENING = 2.0  # of the band, after a trial that bore it out
_ABOVE_NOISE = 2.0  # in power
_MOST_GAIN = 10.0  # of the inverse at an antiresonance, over that of the rigid body
_NEAR, _NEAR_SHARE = (
    2,
    0.012,
)  # neighbours: so many of the record's lines, and this share of the frequency, each way
_DOUBT = 0.5  # the variance of a step's effect beyond the first band, before any trial has shown it
_FORGETTING = (
    0.3  # of the earlier trials' weight, since friction makes the effect depend on the step
)
_MOST_CORRECTION = 2.5


class Trial(NamedTuple):
    table: Values
    error: Values
    feedback: Values  # the part of the output that answered the error

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.error**2)))


class Learner:
    """It goes on from the best that it has seen at each frequency."""

    def __init__(self, plant: Plant, rate: float, first: Trial, reference: Values) -> None:
        self.best, self._rate, self._ticks = first, rate, len(first.error)
        self._size = fft.next_fast_len(3 * self._ticks, real=True)
        self._omega = math.tau * fft.rfftfreq(self._size, 1 / rate)
        s = 1j * np.maximum(self._omega, self._omega[1] / 100)
        model = PlantModel.of(plant, rate)
        drive = model.force_per_input * model.held_actuator_response(s, rate)
        self._model = model.mechanics_response(s) * drive
        rigid = model.rigid().mechanics_response(s) * drive
        self._inverse = self._model.conj() / (
            np.abs(self._model) ** 2 + np.abs(rigid / _MOST_GAIN) ** 2 / 4
        )
        count = round(_PER_OCTAVE * math.log2(len(s) / 6))
        self._edges = np.unique(np.r_[0, np.geomspace(6, len(s), max(count, 2)).astype(int)])
        self._centres = self._omega[(self._edges[:-1] + self._edges[1:]) // 2]
        self._ceiling, self._step = math.pi * rate / (2 * _EDGE), 1.0
        self.band = min(self._first_band(reference), self._ceiling)  # rad/s
        self.learnt_band = 0.0  # the widest that the best table has
        self._base, self._expected, self._tried = (
            first,
            np.zeros(len(s), complex),
            np.zeros(len(s), bool),
        )
        self._doubt = _DOUBT * (1 - self._passed()) + 0.05
        self._weight, self._weighted_effect = np.zeros(len(s)), np.zeros(len(s), complex)

    @property
    def noise(self) -> float:
        """The rms of white noise that is as strong as the top of the error's spectrum."""
        return math.sqrt(
            self._floor(self.best.error) * 2 / (self._size * self._ticks) * len(self._omega)
        )

    def _spectrum(self, values: Values) -> Any:
        """Each end fades out beyond the record, so that neither makes a jump."""
        spare = self._size - self._ticks
        fading = np.cos(np.linspace(0, math.pi / 2, spare)) ** 2
        first, last = (float(np.mean(end)) for end in (values[:4], values[-4:]))
        return fft.rfft(np.r_[values, last * fading + first * fading[::-1]])

    def _power(self, spectrum: Any) -> Values:
        return np.asarray(
            np.add.reduceat(np.abs(spectrum) ** 2, self._edges[:-1]) / np.diff(self._edges)
        )

    def _floor(self, error: Values) -> float:
        top = np.abs(self._spectrum(error)[len(self._omega) // 3 :]) ** 2
        return float(np.median(top)) / math.log(2) + 1e-300

    def _first_band(self, reference: Values) -> float:
        """Where the feedback itself relies on the model; or, if that is higher, where the motion is."""
        error, acting = (
            self._power(self._spectrum(self.best.error)),
            self._spectrum(self.best.feedback) * self._model,
        )
        weak = np.flatnonzero((self._power(acting) < error)[1:])
        crossover = self._centres[weak[0] + 1 if len(weak) else -1]
        motion = np.cumsum(np.abs(self._spectrum(reference) * self._omega) ** 2)
        return float(max(crossover, self._omega[np.searchsorted(motion, 0.9 * motion[-1])]))

    def _passed(self) -> Values:
        return np.asarray(
            np.cos(math.pi / 2 * np.clip((self._omega / self.band - 1) / (_EDGE - 1), 0, 1)) ** 2
        )

    def _nearby(self, values: Any) -> Any:
        """The mean around each frequency."""
        lines = np.arange(len(values))
        reach = np.ceil(_NEAR * self._size / self._ticks + _NEAR_SHARE * lines).astype(int)
        low, high = np.maximum(lines - reach, 0), np.minimum(lines + reach + 1, len(values))
        sums = np.r_[
            np.cumsum(values[::-1])[::-1], 0
        ]  # from the top, so that the weak lines keep their digits
        return (sums[low] - sums[high]) / (high - low)

    def _in_time(self, spectrum: Any) -> Values:
        return np.asarray(fft.irfft(spectrum, self._size)[: self._ticks])

    def proposal(self) -> Values:
        error = self._spectrum(self._base.error)
        clear = np.clip(
            1 - _ABOVE_NOISE * self._floor(self._base.error) / (self._power(error) + 1e-300), 0, 1
        )
        weights = (
            np.interp(self._omega, self._centres, uniform_filter1d(clear, 3, mode="nearest"))
            * self._passed()
        )
        variance = 1 / (self._weight + 1 / self._doubt)
        effect = (self._weighted_effect + 1 / self._doubt) * variance
        correction = effect.conj() / (np.abs(effect) ** 2 + variance)
        gain = (
            self._step * weights * correction / np.maximum(np.abs(correction) / _MOST_CORRECTION, 1)
        )
        self._expected, self._tried = -gain * error, weights > 0.1
        return self._base.table + self._in_time(
            gain * (self._spectrum(self._base.feedback) - self._inverse * error)
        )

    def refused(self) -> None:
        """The proposal could not be run."""
        self._step /= 2
        self._ceiling = self.band = self.band / _EDGE

    def _note_effect(self, change: Any, noise: float) -> None:
        """`change` is that of the error's spectrum."""
        expected = (
            self._nearby(np.abs(self._expected) ** 2) + 1e-100
        )  # what is divided by this is squared
        effect = self._nearby(self._expected.conj() * change) / expected
        left = (
            np.maximum(self._nearby(np.abs(change) ** 2) - np.abs(effect) ** 2 * expected, 0)
            + noise
        )
        surprise = (self._nearby(np.abs(change - self._expected) ** 2) - 4 * noise) / expected
        self._doubt = np.where(self._tried, np.maximum(self._doubt, 4 * surprise), self._doubt)
        self._weight = _FORGETTING * self._weight + expected / left
        self._weighted_effect = _FORGETTING * self._weighted_effect + effect * expected / left

    def add(self, trial: Trial) -> bool:
        """That of the latest proposal. Gives whether it is the best so far."""
        before, after, noise = (
            self._spectrum(self._base.error),
            self._spectrum(trial.error),
            self._floor(trial.error),
        )
        self._note_effect(after - before, noise)
        worse = self._nearby(np.abs(after) ** 2) > 2 * (self._nearby(np.abs(before) ** 2) + noise)
        undone = self._nearby(np.minimum(2 * self._nearby(worse.astype(float)), 1))
        pairs = zip(trial, self._base, strict=True)
        mixed = Trial(
            *(new + self._in_time(undone * self._spectrum(old - new)) for new, old in pairs)
        )
        if better := trial.rms < self.best.rms:
            self.best, self.learnt_band = trial, max(self.learnt_band, self.band)
        if mixed.rms < self._base.rms:
            self._base, self._step = mixed, min(1.0, 1.5 * self._step)
            self.band = min(_WIDENING * self.band, self._ceiling)
        else:
            self._base, self._step = self.best, self._step / 2
        return better
