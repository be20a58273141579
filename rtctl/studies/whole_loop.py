"""The theory of an axis's whole loop, from the kernels that its task chooses."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtctl.analysis.balance import Balance, Derivative, Feedback, played_derivative
from rtctl.analysis.harmonic import describing_function
from rtctl.analysis.laws import Law, Response, linear_law, lowpass_derivative, pid_law
from rtctl.analysis.loop import margins
from rtctl.config.experiment import Experiment
from rtctl.config.tasks import Task
from rtctl.contract import Converters
from rtctl.kernels.filters.options import LinearOptions

PEAK = "sensitivity_peak"


def filters_of(task: Task, rate: float) -> Law:
    return linear_law(task.filters.options.filters if task.filters else (), rate)


def law_of(task: Task, rate: float, derivative: Response | None = None) -> Law | None:
    """None unless controller and differentiator are linear. `derivative` stands in for the latter."""
    controller = task.controller
    if isinstance(controller.options, LinearOptions) and not controller.source:
        return linear_law([controller.options], rate).then(filters_of(task, rate))
    if controller.name not in ("pid", "open_loop"):
        return None
    gains = controller.options.gains()
    if task.differentiator.name == "lowpass":
        derivative = lowpass_derivative(task.differentiator.options.gains()["cutoff"], rate)
    if gains.get("kd") and derivative is None:
        return None
    return pid_law(gains, rate, derivative or np.zeros_like).then(filters_of(task, rate))


def simulated_peak(experiment: Experiment, axis: str) -> float:
    """The sensitivity's peak on the true plant of a simulated rig. Infinite if the loop is unstable, or not linear."""
    task, rig = experiment.tasks[axis], experiment.rig
    plant = rig.driver_choice.axes[list(rig.axes).index(axis)].options.plant(task.axis.plant)
    law = law_of(task, experiment.rate)
    return (law and margins(plant, experiment.rate, law).sensitivity_peak) or math.inf


def sensor_noise(converters: Converters) -> float:
    """As an rms, with that of its steps."""
    return math.hypot(converters.noise, converters.sensor_resolution / math.sqrt(12))


def converters_of(experiment: Experiment, task: Task) -> Converters:
    return experiment.rig.driver(experiment.rate).converters(task.axis.name)


def balance_of(experiment: Experiment, task: Task) -> Balance | None:
    """None where there is no theory."""
    plant, rate, name = task.axis.plant, experiment.rate, task.controller.name
    if not plant.modelled:
        return None
    if law := law_of(task, rate):
        return Balance(plant, rate, lambda omega, *_: law.response(1j * omega), lambda omega, _: 1j * omega)
    if name not in ("pid", "chosm") or task.differentiator.source:
        return None
    feedback = feedback_of(name, task.controller.options.gains(), rate, filters_of(task, rate))
    return Balance(plant, rate, feedback, _derivative(experiment, task))


def feedback_of(controller: str, gains: Mapping[str, float], rate: float, filters: Law) -> Feedback:
    """Of `chosm`, `pid` or `open_loop`."""

    def feedback(omega: float, amplitude: Any, slope: complex) -> Any:
        if controller == "chosm":
            return describing_function(gains, amplitude, omega, slope) * filters.response(1j * omega)
        return pid_law(gains, rate, lambda _: slope).then(filters).response(1j * omega)

    return feedback


def _derivative(experiment: Experiment, task: Task) -> Derivative:
    choice, rate = task.differentiator, experiment.rate
    if choice.name == "lowpass":
        response = lowpass_derivative(choice.options.gains()["cutoff"], rate)
        return lambda omega, _: complex(response(1j * omega))
    return played_derivative(choice.kernel, choice.gains(), rate, sensor_noise(converters_of(experiment, task)))
