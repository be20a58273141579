"""The PID that every design gives: three gains, a derivative filter, and filters on its output.

The filters are those of `kernels/filters/`, of second order and discretised by Tustin's rule. Their
responses are in closed form here, since a search evaluates thousands of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtctl.kernels.filters import lowpass, notch
from rtctl.kernels.filters.options import LinearOptions
from rtctl.linear.controllers import Gain, LinearController, lowpass_derivative, pid_controller
from rtctl.numerics.arrays import Spectrum

BUTTERWORTH = math.sqrt(0.5)  # the damping ratio of a Butterworth filter of second order


def tustin_variable(s: ArrayLike, frequency: Gain, rate: float, prewarp: bool = True) -> Spectrum:
    """Returns what Tustin's rule puts in place of s/frequency.

    With `prewarp`, the discrete filter equals the continuous one at that frequency.
    """
    return np.asarray(np.tanh(np.asarray(s) / (2 * rate)) * (1 / _corner(frequency, rate, prewarp)))


def _corner(frequency: Gain, rate: float, prewarp: bool) -> Gain:
    half_angle = frequency / (2 * rate)
    return np.tan(half_angle) if prewarp else half_angle


def lowpass_response(w: Spectrum, damping_ratio: Gain) -> Spectrum:
    """Returns 1/(w² + 2 damping_ratio w + 1), where w is the `tustin_variable`."""
    return np.asarray(1 / (w * (w + 2 * damping_ratio) + 1))


def notch_response(w: Spectrum, depth: Gain, width: Gain) -> Spectrum:
    """Returns (w² + 2 depth width w + 1)/(w² + 2 width w + 1)."""
    return np.asarray((w * (w + 2 * depth * width) + 1) / (w * (w + 2 * width) + 1))


def _poles(frequency: float, ratio: float, rate: float, prewarp: bool) -> tuple[complex, ...]:
    """Returns the poles in s of a discretised filter of second order, unless they are real."""
    if ratio >= 1:
        return ()
    pole_in_w = complex(-ratio, math.sqrt(1 - ratio * ratio))
    pole = complex(2 * rate * np.arctanh(pole_in_w * _corner(frequency, rate, prewarp)))
    return pole, pole.conjugate()


@dataclass(frozen=True)
class LowPass:
    cutoff: float  # rad/s
    damping_ratio: float = BUTTERWORTH
    prewarp: bool = True  # as an experiment's filters are, and the hold PID's own is not

    def controller(self, rate: float) -> LinearController:
        def response(s: ArrayLike) -> Spectrum:
            w = tustin_variable(s, self.cutoff, rate, self.prewarp)
            return lowpass_response(w, self.damping_ratio)

        return LinearController(
            response, _poles(self.cutoff, self.damping_ratio, rate, self.prewarp)
        )

    def options(self) -> LinearOptions:
        """Returns it as an entry of an experiment's `filters`."""
        if self.damping_ratio == BUTTERWORTH:
            return lowpass.LowpassOptions.model_construct(cutoff=self.cutoff, order=2)
        return lowpass.LowpassOptions.model_construct(
            cutoff=self.cutoff, damping_ratio=self.damping_ratio
        )


@dataclass(frozen=True)
class Notch:
    frequency: float  # rad/s
    depth: float  # the gain at that frequency
    width: float  # the damping ratio of its poles
    prewarp: bool = True

    def controller(self, rate: float) -> LinearController:
        def response(s: ArrayLike) -> Spectrum:
            w = tustin_variable(s, self.frequency, rate, self.prewarp)
            return notch_response(w, self.depth, self.width)

        return LinearController(response, _poles(self.frequency, self.width, rate, self.prewarp))

    def options(self) -> LinearOptions:
        """Returns it as an entry of an experiment's `filters`."""
        return notch.NotchOptions.model_construct(
            frequency=self.frequency, depth=self.depth, width=self.width
        )


Filters = tuple[LowPass | Notch, ...]


def filters_in_series(filters: Filters, rate: float) -> LinearController:
    series = LinearController(lambda s: np.ones(np.shape(s), complex))
    for output_filter in filters:
        series = series.then(output_filter.controller(rate))
    return series


class Pid(NamedTuple):
    """(kp + ki/s + kd s/(s/derivative_cutoff + 1)), followed by the filters."""

    kp: float
    ki: float
    kd: float
    derivative_cutoff: float  # rad/s, of the differentiator `lowpass`
    filters: Filters = ()

    @property
    def gains(self) -> dict[str, float]:
        return {"kp": self.kp, "ki": self.ki, "kd": self.kd}

    @property
    def filter_options(self) -> tuple[LinearOptions, ...]:
        return tuple(output_filter.options() for output_filter in self.filters)

    def controller(self, rate: float) -> LinearController:
        derivative = lowpass_derivative(self.derivative_cutoff, rate)
        unfiltered = pid_controller(self.gains, rate, derivative)
        return unfiltered.then(filters_in_series(self.filters, rate))
