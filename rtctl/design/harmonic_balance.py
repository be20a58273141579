"""Harmonic balance of the whole sampled loop: the error's amplitude under a sine disturbance.

With P the plant, N the describing function of the controller and its filters, and F the first
harmonic of Coulomb friction, a disturbance of amplitude E leaves an error of amplitude A, where

    |A (1/P(jω) + N(A, ω)) + F| = E.

N depends on the differentiator's gain, which may itself depend on A. So the two are iterated.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from rtctl.analysis.harmonic import AMPLITUDES, describing_function, roots
from rtctl.contract import Plant
from rtctl.design.differentiator_playback import MeasuredDescribingFunction
from rtctl.design.experiment_loop import (
    AxisPlant,
    filters_of,
    linear_controller_of,
    linear_differentiator,
    sensor_noise_of,
)
from rtctl.linear.controllers import LinearController, TransferFunction, pid_controller
from rtctl.linear.loop import CONTOUR_SHIFT
from rtctl.linear.plant_model import PlantModel
from rtctl.model.experiment import Experiment
from rtctl.model.task import Task
from rtctl.numerics.arrays import Spectrum, Values

# N, from the frequency, amplitudes of the error, and the differentiator's gain.
ControllerGain = Callable[[float, Values, complex], Spectrum]
# A differentiator's gain, from the frequency and the error's amplitude.
DifferentiatorGain = Callable[[float, float], complex]

# The iteration. Its numbers are empirical.
_MAX_ITERATIONS = 12
_UNDAMPED_ITERATIONS = 3  # after these, each step is halved in case the amplitude oscillates
_RELATIVE_TOLERANCE = 0.003


def exact_differentiator(omega: float, amplitude: float) -> complex:
    return 1j * omega


def gain_of_linear(differentiator: TransferFunction) -> DifferentiatorGain:
    return lambda omega, amplitude: complex(differentiator(1j * omega))


def controller_gain(
    controller: str, gains: Mapping[str, float], rate: float, filters: LinearController
) -> ControllerGain:
    """Returns N for the controller `chosm`, `pid` or `open_loop`."""

    def gain(omega: float, amplitude: Values, differentiator: complex) -> Spectrum:
        s = 1j * omega
        if controller == "chosm":
            unfiltered = describing_function(gains, amplitude, omega, differentiator)
        else:
            pid = pid_controller(gains, rate, lambda _: np.asarray(differentiator))
            unfiltered = pid.response(s)
        return unfiltered * filters.response(s)

    return gain


@dataclass(frozen=True)
class HarmonicBalance:
    plant: Plant
    rate: float
    controller: ControllerGain
    differentiator: DifferentiatorGain
    # P(s) of a shared plant, which then takes the place of `plant` and its friction.
    shared_response: Callable[[complex], complex] | None = None

    def amplitude(self, omega: float, disturbance: float) -> float:
        """Returns the largest amplitude that balances.

        It is 0 where none does: friction or a sliding mode then holds the axis.
        """
        differentiator = 1j * omega
        assumed = 0.0
        for iteration in range(_MAX_ITERATIONS):
            amplitude = self._largest_root(omega, disturbance, differentiator)
            if not amplitude or abs(amplitude - assumed) <= _RELATIVE_TOLERANCE * amplitude:
                break
            if iteration < _UNDAMPED_ITERATIONS:
                assumed = amplitude
            else:
                assumed = math.sqrt(amplitude * assumed)
            differentiator = self.differentiator(omega, assumed)
        return amplitude

    def _largest_root(self, omega: float, disturbance: float, differentiator: complex) -> float:
        inverse_plant, friction = self._inverse_plant_and_friction(omega)

        def imbalance(amplitude: Values) -> Values:
            stiffness = inverse_plant + self.controller(omega, amplitude, differentiator)
            return np.asarray(np.abs(amplitude * stiffness + friction) - disturbance)

        return max(roots(imbalance, AMPLITUDES), default=0.0)

    def _inverse_plant_and_friction(self, omega: float) -> tuple[complex, complex]:
        """Returns 1/P and F, both in units of the output."""
        s = 1j * omega
        if self.shared_response:
            return 1 / self.shared_response(s + CONTOUR_SHIFT), 0.0
        model = PlantModel.of(self.plant, self.rate)
        with np.errstate(all="ignore"):  # ω may lie on an undamped resonance
            inverse_plant = np.nan_to_num(1 / model.sampled_response(s, self.rate))
            rigid_part = model.rigid().mechanics_response(s) / model.mechanics_response(s)
            rigid_phase = np.nan_to_num(np.angle(rigid_part))
        # Friction is a square wave in phase with the rigid part's speed, a quarter turn ahead of
        # its position. Its first harmonic is 4/π times as large.
        force = 4j / np.pi * model.coulomb * np.exp(1j * rigid_phase)
        actuator = model.force_per_input * model.held_actuator_response(s, self.rate)
        return complex(inverse_plant), complex(force / actuator)


def balance_of(experiment: Experiment, task: Task, axis_plant: AxisPlant) -> HarmonicBalance | None:
    """Returns None for a controller or a differentiator that has no describing function here."""
    plant = task.axis.plant
    rate = experiment.rate
    shared = axis_plant.shared_response if axis_plant.shared else None

    linear = linear_controller_of(task, rate)
    if linear is not None:
        return HarmonicBalance(
            plant, rate, lambda omega, *_: linear.response(1j * omega), exact_differentiator, shared
        )

    name = task.controller.name
    if name not in ("pid", "chosm") or task.differentiator.source:
        return None
    gain = controller_gain(name, task.controller.options.gains(), rate, filters_of(task, rate))
    return HarmonicBalance(plant, rate, gain, _differentiator_gain(experiment, task), shared)


def _differentiator_gain(experiment: Experiment, task: Task) -> DifferentiatorGain:
    linear = linear_differentiator(task, experiment.rate)
    if linear is not None:
        return gain_of_linear(linear)
    choice = task.differentiator
    noise = sensor_noise_of(experiment, task)
    return MeasuredDescribingFunction(choice.kernel, choice.gains(), experiment.rate, noise)
