"""The theory of an axis's whole loop, from the kernels that its task chooses."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtctl.analysis.harmonic import describing_function
from rtctl.contract import Converters, Plant
from rtctl.design.harmonic_balance import Balance, Derivative, Feedback, played_derivative
from rtctl.design.operating_point import SharedAxes, behind_shared_plant
from rtctl.kernels.filters.options import LinearOptions
from rtctl.linear.controllers import (
    LinearController,
    TransferFunction,
    lowpass_derivative,
    pid_controller,
    series_controller,
)
from rtctl.linear.loop import Margins, loop_of, margins
from rtctl.linear.shared_loop import LinearisedPlant
from rtctl.model.experiment import Experiment
from rtctl.model.task import Task

PEAK = "sensitivity_peak"


def filters_of(task: Task, rate: float) -> LinearController:
    return series_controller(task.filters.options.filters if task.filters else (), rate)


def law_of(
    task: Task, rate: float, derivative: TransferFunction | None = None
) -> LinearController | None:
    """None unless controller and differentiator are linear. `derivative` stands in for the latter."""
    controller = task.controller
    if isinstance(controller.options, LinearOptions) and not controller.source:
        return series_controller([controller.options], rate).then(filters_of(task, rate))
    if controller.name not in ("pid", "open_loop"):
        return None
    gains = controller.options.gains()
    if task.differentiator.name == "lowpass":
        derivative = lowpass_derivative(task.differentiator.options.gains()["cutoff"], rate)
    if gains.get("kd") and derivative is None:
        return None
    return pid_controller(gains, rate, derivative or np.zeros_like).then(filters_of(task, rate))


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


def steady_reference(experiment: Experiment, task: Task) -> float:
    """The middle of the reference's range."""
    return (
        sum(task.reference.extent(experiment.rate, experiment.duration, (-math.inf, math.inf))) / 2
    )


@dataclass(frozen=True)
class AxisPlant:
    """What an axis's controller acts on: its own model, or else the rig's shared plant with the other loops closed."""

    model: Plant
    rate: float
    shared: LinearisedPlant | None
    other_laws: Mapping[str, LinearController]

    def margins(self, law: LinearController) -> Margins:
        loop = (
            self.shared.loop(law.poles, self.other_laws)
            if self.shared
            else loop_of(self.model, self.rate, law.poles)
        )
        return loop.margins(law)

    def shared_response(self, s: complex) -> complex:
        assert self.shared is not None
        return complex(self.shared.seen_by_first(s, self.other_laws)[0][0])


def plant_of(experiment: Experiment, task: Task) -> AxisPlant | None:
    """None where there is no theory: no model, no point of rest, or a coupled loop that is not linear."""
    rig, rate, axis = experiment.rig, experiment.rate, task.axis
    if not axis.plant.modelled:
        return None
    if rig.shared_plant is None or not behind_shared_plant(rig, axis.name):
        return AxisPlant(axis.plant, rate, None, {})
    if (
        experiment.outputs.keys() & rig.shared_plant.inputs.keys()
    ):  # blocks may close further loops through those
        return None
    placed = {
        name: other
        for name, other in experiment.tasks.items()
        if other.has_reference and not other.stays
    }
    positions = {name: steady_reference(experiment, other) for name, other in placed.items()}
    point = SharedAxes(rig, axis.name, rate).point_at(positions)
    if point is None:
        return None
    other_laws = {}
    for name in point.linearised.axes[1:]:
        if law := law_of(experiment.tasks[name], rate):
            other_laws[name] = law
        elif name in point.linearised.coupling().axes:
            return None
    return AxisPlant(axis.plant, rate, point.linearised.closed_at(list(other_laws)), other_laws)


def balance_of(experiment: Experiment, task: Task, axis_plant: AxisPlant) -> Balance | None:
    """None where there is no theory."""
    plant, rate, name = task.axis.plant, experiment.rate, task.controller.name
    shared = axis_plant.shared_response if axis_plant.shared else None
    if law := law_of(task, rate):
        return Balance(
            plant,
            rate,
            lambda omega, *_: law.response(1j * omega),
            lambda omega, _: 1j * omega,
            shared,
        )
    if name not in ("pid", "chosm") or task.differentiator.source:
        return None
    feedback = feedback_of(name, task.controller.options.gains(), rate, filters_of(task, rate))
    return Balance(plant, rate, feedback, _derivative(experiment, task), shared)


def feedback_of(
    controller: str, gains: Mapping[str, float], rate: float, filters: LinearController
) -> Feedback:
    """Of `chosm`, `pid` or `open_loop`."""

    def feedback(omega: float, amplitude: Any, slope: complex) -> Any:
        if controller == "chosm":
            return describing_function(gains, amplitude, omega, slope) * filters.response(
                1j * omega
            )
        return (
            pid_controller(gains, rate, lambda _: np.asarray(slope))
            .then(filters)
            .response(1j * omega)
        )

    return feedback


def _derivative(experiment: Experiment, task: Task) -> Derivative:
    choice, rate = task.differentiator, experiment.rate
    if choice.name == "lowpass":
        response = lowpass_derivative(choice.options.gains()["cutoff"], rate)
        return lambda omega, _: complex(response(1j * omega))
    return played_derivative(
        choice.kernel, choice.gains(), rate, sensor_noise(converters_of(experiment, task))
    )
