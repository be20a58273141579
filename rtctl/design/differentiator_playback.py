"""Runs a differentiator's kernel over given positions, outside any experiment."""

import math
from functools import lru_cache

import numpy as np

from rtctl.contract import Kernel, Record, Sample
from rtctl.numerics.arrays import Spectrum, Values
from rtctl.realtime import playback
from rtctl.realtime.steps import hook_of

# How long a test sine is. Empirical.
_PERIODS = 3
_LEAST_SAMPLES = 12_000
_MAX_SAMPLES = 100_000


def differentiate(kernel: Kernel, gains: Record, position: Values, period: float) -> Values:
    """Returns the velocity that the tick would have had."""
    position = np.ascontiguousarray(position, dtype=float)
    velocity = np.empty(len(position))
    state = kernel.state()  # the hook holds only its address
    sample = Sample(period=period, dt=period)
    trace = playback.Trace(
        positions=position.ctypes.data, velocities=velocity.ctypes.data, length=len(position)
    )
    playback.differentiate(hook_of(kernel.step, gains, state, sample), trace, sample)
    return velocity


class MeasuredDescribingFunction:
    """A nonlinear differentiator's first harmonic, on a sine with the sensor's noise."""

    def __init__(self, kernel: Kernel, gains: Record, rate: float, noise: float) -> None:
        self._kernel = kernel
        self._gains = gains
        self._rate = rate
        self._noise = noise * np.random.default_rng(0).standard_normal(_MAX_SAMPLES)

    def __call__(self, omega: float, amplitude: float) -> complex:
        """Returns its gain, which is jω for an exact derivative."""
        samples = _PERIODS * math.tau * self._rate / omega
        if samples > _MAX_SAMPLES:  # so slow a sine is followed exactly
            return 1j * omega
        sine, weights = _test_sine(omega / self._rate, max(_LEAST_SAMPLES, round(samples)))
        # The sine and its opposite meet the same noise, which drops out of the difference.
        difference = self._velocity(amplitude * sine) - self._velocity(-amplitude * sine)
        return complex(difference @ weights / (2 * amplitude * sine @ weights))

    def _velocity(self, position: Values) -> Values:
        noisy = self._noise[: len(position)] + position
        return differentiate(self._kernel, self._gains, noisy, 1 / self._rate)


@lru_cache(maxsize=1)
def _test_sine(angle_per_sample: float, length: int) -> tuple[Values, Spectrum]:
    """Returns a sine, and the weights that pick its harmonic out of a response.

    The first third is left to settle, and the sine fades in over half of that. The rest is
    weighted by a Hann window.
    """
    samples = np.arange(length)
    phasor = np.exp(1j * angle_per_sample * samples)
    settling = length // 3
    fade_in = np.minimum(1, 2 * samples / settling)
    window = np.r_[np.zeros(settling), np.hanning(length - settling)]
    return phasor.real * fade_in, window * phasor.conj()
