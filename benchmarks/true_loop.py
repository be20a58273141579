"""A PID's loop on a true plant, and the best PID for it. None of this uses rtctl's analysis."""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.optimize import differential_evolution

RATE = 5000  # Hz
MAX_SENSITIVITY = 2
GAIN_FACTORS = (1, 0.95, 1.05)
MODE_FREQUENCY_FACTORS = (1, 0.97, 1.03)
_PENALTY_WEIGHT = 30  # on the logarithm of a constraint's violation; empirical


class Biquad(NamedTuple):
    """A second-order filter in s/ω, with the coefficients of s² first."""

    hertz: float
    numerator: tuple
    denominator: tuple


def _notch(hertz, depth, width) -> Biquad:
    return Biquad(hertz, (1, 2 * depth * width, 1), (1, 2 * width, 1))


def _lowpass(hertz, damping_ratio) -> Biquad:
    return Biquad(hertz, (0, 0, 1), (1, 2 * damping_ratio, 1))


def _quadratic(coefficients, s):
    return (coefficients[0] * s + coefficients[1]) * s + coefficients[2]


def _hertz(text) -> float:
    """Returns a file's frequency, such as "100 rad/s", in Hz."""
    number, unit = str(text).split()
    return float(number) / {"Hz": 1, "rad/s": math.tau}[unit]


class TrueLoop:
    """A plant in SI units, with forces in the output's unit and `delay` in whole samples.

    A mode is its frequency in rad/s, its damping ratio and its gain. Frequency responses have the
    frequencies `hertz` along their last axis.
    """

    def __init__(self, mass, damping, stiffness, lag, delay, modes) -> None:
        self.mass = mass
        self.damping = damping
        self.stiffness = stiffness
        self.lag = lag
        self.delay = delay
        self.modes = modes
        grids = [np.geomspace(0.003, 0.499 * RATE, 500)]
        for omega, _, _ in modes:
            grids.append(omega / math.tau * np.exp(np.linspace(-0.15, 0.15, 120)))
        if stiffness:
            omega = math.sqrt(stiffness / mass)
            grids.append(omega / math.tau * np.exp(np.linspace(-0.3, 0.3, 100)))
        self.hertz = np.unique(np.concatenate(grids))
        self.z = np.exp(1j * math.tau * self.hertz / RATE)

    def response(self, gain=1.0, detuning=1.0):
        """Returns P(z) behind a zero-order hold, with the modes' frequencies times `detuning`."""
        terms = [(1, [1, self.damping / self.mass, self.stiffness / self.mass])]
        for omega, damping_ratio, modal_gain in self.modes:
            denominator = [1, 2 * damping_ratio * omega * detuning, (omega * detuning) ** 2]
            terms.append((modal_gain, denominator))
        total = 0
        for modal_gain, denominator in terms:
            continuous = signal.tf2ss([1], np.polymul(denominator, [self.lag, 1]))
            A, B, C, _, _ = signal.cont2discrete(continuous, 1 / RATE)
            states = np.linalg.solve(
                self.z[:, None, None] * np.eye(len(A)) - A,
                np.broadcast_to(B, (len(self.z), *B.shape)),
            )
            total = total + modal_gain / self.mass * (C @ states)[:, 0, 0]
        return gain * total / self.z**self.delay

    def controller(self, kp, ki, kd, cutoff, filters):
        """Returns C(z) of a PID with a derivative filter at `cutoff` Hz, and then the biquads."""
        z = self.z
        pole = np.exp(-math.tau * cutoff / RATE)
        response = kp + ki / RATE / (z - 1) + kd * RATE * (z - 1) * (1 - pole) / (z - pole)
        for hertz, numerator, denominator in filters:
            s = (z - 1) / (z + 1) / np.tan(math.pi * hertz / RATE)  # Tustin's, prewarped
            response = response * _quadratic(numerator, s) / _quadratic(denominator, s)
        return response

    def of_keys(self, keys):
        """Returns C(z) of the controller in an experiment file's keys."""
        filters = []
        for entry in keys["filters"]:
            if entry["type"] == "notch":
                filters.append(_notch(_hertz(entry["frequency"]), entry["depth"], entry["width"]))
            else:
                filters.append(_lowpass(_hertz(entry["cutoff"]), entry["damping_ratio"]))
        pid = keys["controller"]
        cutoff = _hertz(keys["differentiator"]["cutoff"])
        return self.controller(pid["kp"], pid["ki"], pid["kd"], cutoff, filters)

    def peak(self, open_loop):
        """Returns the sensitivity's peak, or infinity if the Nyquist criterion is not met."""
        return_difference = 1 + open_loop
        first_phase = np.angle(-return_difference[..., 0]) - math.pi
        phase_steps = np.angle(return_difference[..., 1:] / return_difference[..., :-1])
        is_stable = np.abs(first_phase + phase_steps.sum(axis=-1)) < math.pi
        return np.where(is_stable, 1 / np.abs(return_difference).min(axis=-1), np.inf)

    def noise_gain(self, controller, plant):
        """Returns the rms output for white sensor noise of unit rms."""
        power_gain = np.abs(controller / (1 + controller * plant)) ** 2
        return np.sqrt(power_gain @ np.gradient(self.hertz) / (RATE / 2))

    def _search_bounds(self):
        """Returns the bounds of the PID's parameters, then the low-pass's, then the notches'."""
        omega = 1 / (self.lag + (self.delay + 1) / RATE)  # above any possible crossover
        gain = self.stiffness + omega * (self.damping + omega * self.mass)
        bounds = [
            (gain * 1e-5, gain),  # kp
            (gain * omega * 1e-7, gain * omega),  # ki
            (gain / omega * 1e-3, 2 * gain / omega),  # kd
            (10, 2000),  # the derivative's cutoff, Hz
            (10, 2000),  # the low-pass's cutoff, Hz
            (0.5, 1.5),  # its damping ratio
        ]
        for frequency, _, _ in self.modes:
            bounds.append((0.8 * frequency / math.tau, 1.25 * frequency / math.tau))
            bounds.append((0.01, 1))  # depth
            bounds.append((0.05, 2))  # width
        return bounds

    def best_integral_gain(self, max_noise_gain: float) -> float:
        """Returns the highest ki that keeps the peak at 2, with the gain 5 % and modes 3 % off."""
        detunings = MODE_FREQUENCY_FACTORS if self.modes else (1,)
        plants = np.array(
            [self.response(gain, detuning) for gain in GAIN_FACTORS for detuning in detunings]
        )

        def cost(logarithms):
            kp, ki, kd, cutoff, lowpass_hz, damping_ratio, *notches = np.exp(logarithms)[..., None]
            filters = [_lowpass(lowpass_hz, damping_ratio)]
            for first in range(0, len(notches), 3):
                filters.append(_notch(*notches[first : first + 3]))
            controller = self.controller(kp, ki, kd, cutoff, filters)
            violation = np.maximum(
                self.peak(controller[:, None] * plants).max(axis=1) / MAX_SENSITIVITY,
                self.noise_gain(controller, plants[0]) / max_noise_gain,
            )
            return _PENALTY_WEIGHT * np.log(violation.clip(1, 100)) - np.log(ki[:, 0])

        searches = [
            differential_evolution(
                cost,
                np.log(self._search_bounds()),
                seed=seed,
                vectorized=True,
                updating="deferred",
                popsize=6,
                maxiter=250,
                recombination=0.9,
                tol=0,
                atol=0.01,
                polish=False,
            )
            for seed in range(2)
        ]
        return math.exp(-min(search.fun for search in searches))
