"""Iterative learning control in the frequency domain: from one trial to the next feed-forward.

With f the feed-forward, b the feedback's part of the output, e the error and P the model,

    f_next = f + Q C (b - P⁻¹ e).

The feed-forward so takes over what the feedback gave, and adds what the model needs to undo the
error. In a linear loop with the true plant P₀, that removes S (L + P₀/P) of the error, which is all
of it if the model is right. So no model of the controller is needed.

Q is a low-pass whose band widens after each good trial, and it leaves out frequencies where the
error is only noise. C corrects for the model: each trial shows, at each frequency, what fraction of
the expected change it achieved. C is the regularised inverse of that effect, so steps are small
where it is uncertain. Wherever a trial was worse than the one before, its change is undone.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from rtctl.contract import Plant
from rtctl.linear.plant_model import PlantModel
from rtctl.numerics.arrays import Spectrum, Values

# All the numbers in this file are empirical.

# Spectra. A trial is padded to this many times its length, against circular convolution.
_PADDING = 3
_END_SAMPLES = 4  # whose mean is the level from which an end fades out
_BANDS_PER_OCTAVE = 4  # in which an error is told from the noise
_FIRST_BAND_LINES = 6
# A local mean reaches this many of the unpadded lines to each side, and this fraction of the
# frequency.
_NEIGHBOUR_LINES = 2
_NEIGHBOUR_FRACTION = 0.012

# Q.
_TRANSITION = 1.5  # it falls from 1 to 0 between its band's edge and this many times that
_WIDENING = 2.0  # of the band, after a good trial
_MOTION_POWER = 0.9  # the first band holds at least this much of the reference's speed
_ABOVE_NOISE = 2.0  # in power
_TRIED_WEIGHT = 0.1  # where Q is below this, a trial says nothing about the effect

# The inverse and its correction.
_MAX_INVERSE = 10.0  # at an antiresonance, over that of the rigid body
_PRIOR_VARIANCE_IN_BAND = 0.05  # of the effect, before any trial has shown it
_ADDED_VARIANCE_BEYOND = 0.5  # the first band
_SURPRISE_FACTOR = 4  # the prior variance grows to this many times an unexpected change's
_SURPRISE_NOISE = 4  # less this many times the noise
_FORGETTING = 0.3  # of the earlier trials' weight: friction makes the effect depend on the step
_MAX_CORRECTION = 2.5
_STEP_GROWTH = 1.5  # after a good trial, up to a whole step
_WORSE = 2  # in power: by this factor a frequency counts as worse

_TINY = 1e-300

Lines = TypeVar("Lines", Values, Spectrum)


class Trial(NamedTuple):
    """One run, with a value for each tick."""

    table: Values  # the learnt feed-forward
    error: Values
    feedback: Values  # the part of the output that responded to the error

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.error**2)))


class _Spectra:
    """Transforms a trial's signals to the frequency domain and back."""

    def __init__(self, ticks: int, rate: float) -> None:
        self._ticks = ticks
        self._size = fft.next_fast_len(_PADDING * ticks, real=True)
        self.omega: Values = math.tau * fft.rfftfreq(self._size, 1 / rate)
        lines = len(self.omega)
        bands = max(round(_BANDS_PER_OCTAVE * math.log2(lines / _FIRST_BAND_LINES)), 2)
        self._edges = np.unique(np.r_[0, np.geomspace(_FIRST_BAND_LINES, lines, bands).astype(int)])
        self.band_centres = self.omega[(self._edges[:-1] + self._edges[1:]) // 2]

    def of(self, values: Values) -> Spectrum:
        """In the padding, the last value fades into the first, so that neither end is a jump."""
        fading = np.cos(np.linspace(0, math.pi / 2, self._size - self._ticks)) ** 2
        first = float(np.mean(values[:_END_SAMPLES]))
        last = float(np.mean(values[-_END_SAMPLES:]))
        return np.asarray(fft.rfft(np.r_[values, last * fading + first * fading[::-1]]))

    def in_time(self, spectrum: Spectrum) -> Values:
        return np.asarray(fft.irfft(spectrum, self._size)[: self._ticks])

    def band_powers(self, spectrum: Spectrum) -> Values:
        sums = np.add.reduceat(np.abs(spectrum) ** 2, self._edges[:-1])
        return np.asarray(sums / np.diff(self._edges))

    def noise_power(self, values: Values) -> float:
        """Returns the mean power of a line, from the median over the upper two thirds.

        The power of white noise is exponentially distributed, with a median of ln 2 times its mean.
        """
        powers = np.abs(self.of(values)[len(self.omega) // 3 :]) ** 2
        return float(np.median(powers)) / math.log(2) + _TINY

    def noise_rms(self, values: Values) -> float:
        """Returns the rms of white noise that has the `noise_power`, by Parseval's theorem."""
        total_power = 2 * len(self.omega) * self.noise_power(values)
        return math.sqrt(total_power / (self._size * self._ticks))

    def local_mean(self, values: Lines) -> Lines:
        """Returns the mean around each frequency."""
        lines = np.arange(len(values))
        reach = _NEIGHBOUR_LINES * self._size / self._ticks + _NEIGHBOUR_FRACTION * lines
        reach = np.ceil(reach).astype(int)
        low = np.maximum(lines - reach, 0)
        high = np.minimum(lines + reach + 1, len(values))
        # Summed from the top, so that the weak high lines keep their digits.
        sums_from = np.r_[np.cumsum(values[::-1])[::-1], 0]
        return np.asarray((sums_from[low] - sums_from[high]) / (high - low))

    def local_power(self, spectrum: Spectrum) -> Values:
        power: Values = np.abs(spectrum) ** 2
        return self.local_mean(power)


class _EffectEstimate:
    """The error's actual change over its expected change, at each frequency.

    It is weighted least squares with forgetting, and a prior of 1.
    """

    def __init__(self, spectra: _Spectra, prior_variance: Values) -> None:
        self._spectra = spectra
        self._prior_variance = prior_variance
        self._weight = np.zeros(len(prior_variance))
        self._weighted_effect = np.zeros(len(prior_variance), complex)

    def correction(self) -> Spectrum:
        """Returns C, which minimises the expected |1 - C effect|², limited in size."""
        variance = 1 / (self._weight + 1 / self._prior_variance)
        effect = (self._weighted_effect + 1 / self._prior_variance) * variance
        correction = effect.conj() / (np.abs(effect) ** 2 + variance)
        return np.asarray(correction / np.maximum(np.abs(correction) / _MAX_CORRECTION, 1))

    def update(self, step: "_Step", change: Spectrum, noise_power: float) -> None:
        spectra = self._spectra
        # The floor is so high because a quotient by this is squared.
        expected_power = spectra.local_power(step.expected_change) + 1e-100
        correlation = spectra.local_mean(step.expected_change.conj() * change)
        effect = correlation / expected_power
        unexplained = spectra.local_power(change) - np.abs(effect) ** 2 * expected_power
        weight = expected_power / (np.maximum(unexplained, 0) + noise_power)
        self._weight = _FORGETTING * self._weight + weight
        self._weighted_effect = _FORGETTING * self._weighted_effect + effect * weight

        surprise = spectra.local_power(change - step.expected_change)
        surprise = (surprise - _SURPRISE_NOISE * noise_power) / expected_power
        widened = np.maximum(self._prior_variance, _SURPRISE_FACTOR * surprise)
        self._prior_variance = np.where(step.weights > _TRIED_WEIGHT, widened, self._prior_variance)


class _Step(NamedTuple):
    """What a proposal expects."""

    weights: Values  # Q
    expected_change: Spectrum  # of the error


class Learner:
    """Call `proposal`, run that table, and give the trial to `add`; and so on."""

    def __init__(self, plant: Plant, rate: float, first: Trial, reference: Values) -> None:
        self.best = first
        self._base = first  # from which the next step goes: the best so far at each frequency
        self._spectra = _Spectra(len(first.error), rate)
        omega = self._spectra.omega

        s = 1j * np.maximum(omega, omega[1] / 100)  # an integrator has no response at 0
        model = PlantModel.of(plant, rate)
        actuator = model.force_per_input * model.held_actuator_response(s, rate)
        self._model = model.mechanics_response(s) * actuator
        rigid = model.rigid().mechanics_response(s) * actuator
        regularisation = np.abs(rigid / (2 * _MAX_INVERSE)) ** 2
        self._inverse = self._model.conj() / (np.abs(self._model) ** 2 + regularisation)

        self._max_band = math.pi * rate / (2 * _TRANSITION)
        self.band = min(self._first_band(reference), self._max_band)  # rad/s, of the next proposal
        self.learnt_band = 0.0  # the widest that the best table has
        self._step_size = 1.0
        self._step = _Step(np.zeros(len(omega)), np.zeros(len(omega), complex))
        prior_variance = _ADDED_VARIANCE_BEYOND * (1 - self._lowpass()) + _PRIOR_VARIANCE_IN_BAND
        self._effect = _EffectEstimate(self._spectra, prior_variance)

    @property
    def noise(self) -> float:
        """The rms of white noise that is as strong as the top of the best error's spectrum."""
        return self._spectra.noise_rms(self.best.error)

    def proposal(self) -> Values:
        """Returns the next table."""
        spectra = self._spectra
        error = spectra.of(self._base.error)
        noise_power = spectra.noise_power(self._base.error)
        above_noise = 1 - _ABOVE_NOISE * noise_power / (spectra.band_powers(error) + _TINY)
        above_noise = uniform_filter1d(np.clip(above_noise, 0, 1), 3, mode="nearest")
        weights = np.interp(spectra.omega, spectra.band_centres, above_noise) * self._lowpass()

        gain = self._step_size * weights * self._effect.correction()
        self._step = _Step(weights, expected_change=-gain * error)
        feedback = spectra.of(self._base.feedback)
        return self._base.table + spectra.in_time(gain * (feedback - self._inverse * error))

    def back_off(self) -> None:
        """Halves the step and narrows the band for good, after a proposal that could not be run."""
        self._step_size /= 2
        self.band /= _TRANSITION
        self._max_band = self.band

    def add(self, trial: Trial) -> bool:
        """Takes the trial of the latest proposal. Returns whether it is the best so far."""
        spectra = self._spectra
        before = spectra.of(self._base.error)
        after = spectra.of(trial.error)
        noise_power = spectra.noise_power(trial.error)
        self._effect.update(self._step, after - before, noise_power)

        # Where it got worse, go back to the base. The two means widen and smooth those places.
        worse = spectra.local_power(after) > _WORSE * (spectra.local_power(before) + noise_power)
        undone = spectra.local_mean(np.minimum(2 * spectra.local_mean(worse.astype(float)), 1))

        def blend(new: Values, old: Values) -> Values:
            return new + spectra.in_time(undone * spectra.of(old - new))

        blended = Trial(*map(blend, trial, self._base))

        is_best = trial.rms < self.best.rms
        if is_best:
            self.best = trial
            self.learnt_band = max(self.learnt_band, self.band)
        if blended.rms < self._base.rms:
            self._base = blended
            self._step_size = min(1.0, _STEP_GROWTH * self._step_size)
            self.band = min(_WIDENING * self.band, self._max_band)
        else:
            self._base = self.best
            self._step_size /= 2
        return is_best

    def _first_band(self, reference: Values) -> float:
        """Returns the crossover, up to which the feedback itself relies on the model.

        If the motion reaches higher, it returns the motion's band.
        """
        spectra = self._spectra
        error_powers = spectra.band_powers(spectra.of(self.best.error))
        loop_powers = spectra.band_powers(spectra.of(self.best.feedback) * self._model)
        gain_below_one = np.flatnonzero((loop_powers < error_powers)[1:]) + 1
        crossover = spectra.band_centres[gain_below_one[0] if len(gain_below_one) else -1]

        speed_power = np.cumsum(np.abs(spectra.of(reference) * spectra.omega) ** 2)
        motion = spectra.omega[np.searchsorted(speed_power, _MOTION_POWER * speed_power[-1])]
        return float(max(crossover, motion))

    def _lowpass(self) -> Values:
        """Returns 1 within the band, and a raised cosine beyond."""
        beyond = np.clip((self._spectra.omega / self.band - 1) / (_TRANSITION - 1), 0, 1)
        return np.asarray(np.cos(math.pi / 2 * beyond) ** 2)
