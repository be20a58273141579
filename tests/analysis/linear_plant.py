"""A linear plant built with python-control from its equations, and the records that it gives.

    y/u = sign exp(-s delay) / (lag s + 1)
          · [(1 - lead s) / (mass s² + damping s + stiffness) + modes + compliance]

A mode adds gain (1 + skew s/frequency) / (mass (s² + 2 ratio frequency s + frequency²)),
and `lead` is the sum of gain skew/frequency.
"""

from dataclasses import dataclass
from typing import NamedTuple

import control
import numpy as np
from scipy import signal

from rtctl.analysis.measured_response import Response
from rtctl.analysis.measurement import OutputKind
from rtctl.identification.estimation.candidate import Candidate, ObserverSettings
from rtctl.identification.estimation.frequency_points import FrequencyPoints
from rtctl.identification.estimation.parameters import mode_key
from rtctl.identification.estimation.time_record import TimeRecord

STEP = 1e-3  # s
S = control.tf("s")


class Mode(NamedTuple):
    frequency: float  # rad/s
    damping_ratio: float
    gain: float
    skew: float = 0.0


@dataclass(frozen=True)
class LinearPlant:
    mass: float = 2.0
    damping: float = 30.0
    stiffness: float = 0.0
    modes: tuple[Mode, ...] = ()
    compliance: float = 0.0
    lag: float = 0.0
    delay: float = 0.0
    sign: float = 1.0

    def transfer_function(self):
        """Without the delay."""
        lead = sum(mode.gain * mode.skew / mode.frequency for mode in self.modes)
        body = (1 - lead * S) / (
            self.mass * S**2 + self.damping * S + self.stiffness
        ) + self.compliance
        for frequency, ratio, gain, skew in self.modes:
            body += (
                gain
                * (1 + skew * S / frequency)
                / (self.mass * (S**2 + 2 * ratio * frequency * S + frequency**2))
            )
        return self.sign * body / (self.lag * S + 1)

    def response(self, omega):
        return self.transfer_function()(1j * omega) * np.exp(-1j * omega * self.delay)

    def discretised(self):
        """The numerator and denominator in 1/z, for a held input and a delay of whole samples."""
        system = self.transfer_function()
        numerator, denominator, _ = signal.cont2discrete((system.num[0][0], system.den[0][0]), STEP)
        delay = np.zeros(round(self.delay / STEP))
        return np.r_[delay, numerator[0]], np.r_[denominator, delay]

    def positions(self, inputs):
        return signal.lfilter(*self.discretised(), inputs)

    def candidate(self, *free, bandwidth=0.0, integral_ratio=0.0, input_held=True):
        """The same plant as the estimation describes it. `free` names the parameters to fit."""
        values = {
            name: getattr(self, name)
            for name in ("mass", "damping", "stiffness", "compliance", "delay")
        }
        values["coil_time_constant"] = self.lag
        for number, mode in enumerate(self.modes):
            values |= {mode_key(number, name): value for name, value in mode._asdict().items()}
        observer = ObserverSettings(bandwidth, integral_ratio)
        return Candidate(values, free, self.sign, input_held, observer=observer)


def band_limited_noise(random, count, hertz):
    """Of unit variance. It starts from 0."""
    noise = signal.sosfilt(
        signal.butter(4, hertz, fs=1 / STEP, output="sos"), random.normal(size=count)
    )
    noise[0] = 0.0
    return noise / noise.std()


def time_record(inputs, positions, excitation=None):
    return TimeRecord(
        STEP,
        inputs,
        positions,
        measures=OutputKind.POSITION,
        excitation=excitation,
        input_held=True,
        wanted_band=None,
    )


def open_loop_record(plant, *, count=4000, noise=1e-7):
    """The plant under 1 N rms up to 100 Hz, with white `noise` on its position."""
    random = np.random.default_rng(0)
    inputs = band_limited_noise(random, count, 100)
    return time_record(inputs, plant.positions(inputs) + random.normal(0, noise, count))


def response_table(omega, gain, uncertainty):
    return FrequencyPoints(
        Response(omega, gain, np.full(len(omega), uncertainty), np.ones(len(omega)))
    )


def with_noise(gain, deviation, random):
    """The `deviation` is that of the log magnitude, and of the phase."""
    return gain * np.exp(
        deviation * (random.normal(size=len(gain)) + 1j * random.normal(size=len(gain)))
    )
