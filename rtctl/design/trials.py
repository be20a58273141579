"""Short simulations on a rig's model, which show what linear theory cannot: saturation, friction and limit cycles."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtctl.contract import ChannelSetup, Converters, Plant
from rtctl.contract.sample import Trip
from rtctl.design.experiment_loop import sensor_noise, steady_reference
from rtctl.design.operating_point import OperatingPoint
from rtctl.design.results import StepResponse
from rtctl.design.sensitivity_result import SineResponse
from rtctl.kernels.signals.sines import Sine
from rtctl.kernels.signals.steps import Step
from rtctl.linear.pid import Pid
from rtctl.log.layout import qualified
from rtctl.log.model import EXPERIMENT
from rtctl.model.axis import Axis, plant_names
from rtctl.model.experiment import Experiment
from rtctl.model.kernel_choice import BlockChoice, FiltersChoice, KernelChoice
from rtctl.model.keys import refused_in
from rtctl.model.limits import LimitOptions
from rtctl.model.rig import Rig
from rtctl.model.signal_choice import SignalChoice
from rtctl.model.simulated_rig import alone, on_model
from rtctl.model.task import ControlLaw, Task
from rtctl.numerics.arrays import Values
from rtctl.runner.engine.unpaced import simulation

_STEP_AT = 0.1  # s
_MOST_TICKS = 3_000_000  # of a step's trial
_BAND = 0.02  # of the step
_LIMITS_WITHOUT_MODEL = ("output", "position", "following_error", "slew", "speed")


def _run(experiment: Experiment, axis: str, start: float, *names: str) -> list[Values] | Trip:
    """The time and the axis's signals, from `start` to the experiment's end; or else the cause of a trip."""
    parts = []
    with simulation(experiment, capacity=4096) as run:
        for rows in run.machine.batches():
            kept = (rows["phase"] == EXPERIMENT) & (rows["time"] >= start)
            parts.append(
                [rows[name][kept] for name in ("time", *(qualified(axis, name) for name in names))]
            )
        if run.last_row["trip"]:
            return Trip(run.last_row["trip"])
    return list(np.concatenate(parts, axis=1))


def trip_on_model(experiment: Experiment) -> Trip | None:
    """The cause of the trip that ends the experiment on its rig's model, if any does within `_MOST_TICKS`."""
    with simulation(on_model(experiment, converters=True), capacity=4096) as run:
        for _ in run.machine.batches(until=_MOST_TICKS):
            pass
        return Trip(run.last_row["trip"]) if run.last_row["trip"] else None


def sine_duration(omega: float) -> float:
    period = math.tau / omega
    return max(3.0, 2 * period) + max(7.0, 3 * period) + period * max(3, math.ceil(5 / period))


def _standing_still(experiment: Experiment, task: Task) -> Task:
    """The motion of a coupled axis would otherwise show in the error."""
    return replace(task, reference=SignalChoice.constant(steady_reference(experiment, task)))


def try_sine(experiment: Experiment, task: Task, amplitude: float, omega: float) -> SineResponse:
    """The experiment against a steady sine, with references that stand still. All None if it cannot be run."""
    period, duration = math.tau / omega, sine_duration(omega)
    if omega >= math.pi * experiment.rate or period > 200:
        return SineResponse(None)
    sine = Sine.model_construct(amplitude=amplitude, frequency=omega, fade_in=max(3.0, 2 * period))
    tasks = {name: _standing_still(experiment, other) for name, other in experiment.tasks.items()}
    tasks[task.axis.name] = replace(tasks[task.axis.name], disturbance=SignalChoice.of(sine))
    tried = replace(experiment, tasks=tasks, duration=duration, expect=())
    steady = duration - period * max(3, math.ceil(5 / period))
    found = _run(on_model(tried, converters=True), task.axis.name, steady, "error")
    if isinstance(found, Trip):
        return SineResponse(None, None, found.name.lower())
    time, error = found
    basis = np.c_[
        np.sin(omega * time), np.cos(omega * time), np.ones_like(time), time - time.mean()
    ]
    weights = np.linalg.lstsq(basis, error)[0]
    return SineResponse(math.hypot(*weights[:2]), float(np.std(error - basis @ weights)))


def pid_control_law(pid: Pid, rate: float) -> ControlLaw:
    controller = KernelChoice.controller("pid", rate, **pid.gains)
    differentiator = KernelChoice.differentiator("lowpass", rate, cutoff=pid.derivative_cutoff)
    return ControlLaw(controller, differentiator, FiltersChoice.of(pid.filter_options, rate))


@dataclass(frozen=True)
class StepTrial:
    """One axis alone, with its sensor's noise and steps. From a `point`, it runs on the rig's shared plant."""

    rig: Rig
    axis: Axis
    rate: float
    point: OperatingPoint | None = None

    @cached_property
    def converters(self) -> Converters:
        return self.rig.driver(self.rate).converters(self.axis.name)

    @property
    def size(self) -> float:
        """1 mm or 0.1 rad. More for a coarse sensor; less where the stroke is short or the spring is stiff."""
        plant, (low, high) = self.axis.plant, self._window
        most = min(
            (high - low) / 8,
            min(np.abs(self.axis.limits.output)) / (4 * plant.spring or 1e-300) or math.inf,
        )
        usual = max(
            1e-3 if plant.units.position == "m" else 0.1, 50 * sensor_noise(self.converters)
        )
        return float(f"{min(usual, most):.1g}")

    @property
    def _signed_size(self) -> float:
        """Downward from an operating point that lies near the upper end."""
        return (
            -self.size
            if self.point and self.point.position + 2 * self.size > self._window[1]
            else self.size
        )

    @property
    def output_range(self) -> float:
        return self.axis.limits.output[1] - self.axis.limits.output[0]

    @property
    def _window(self) -> tuple[float, float]:
        return self.axis.limits.position or (-math.inf, math.inf)

    def run(self, law: ControlLaw, duration: float) -> StepResponse:
        size, duration = self.size, float(f"{min(duration, _MOST_TICKS / self.rate):.2g}")
        experiment = self._experiment(law, _STEP_AT + duration)
        found = _run(
            experiment,
            experiment.task().axis.name,
            _STEP_AT,
            "true_position",
            "reference",
            "output",
        )
        if isinstance(found, Trip):
            return StepResponse(size, duration, found.name.lower())
        _, position, reference, output = found
        error, last = position - reference, slice(-len(position) // 4, None)
        rms, spectrum = float(np.sqrt(np.mean(error[last] ** 2))), np.abs(np.fft.rfft(error[last]))
        omega = math.tau * self.rate * (1 + int(np.argmax(spectrum[1:]))) / len(error[last])
        band = max(_BAND * size, 3 * sensor_noise(self.converters))
        outside = np.flatnonzero(np.abs(error) > max(band, 1.5 * np.abs(error[last]).max()))
        settling = float(outside.max(initial=0) + 1) / self.rate if rms <= band else None
        overshoot = max(0.0, float((error / self._signed_size).max()))
        return StepResponse(
            size,
            duration,
            None,
            rms <= band,
            settling,
            overshoot,
            rms,
            omega,
            float(np.std(output[last])),
        )

    def _experiment(self, law: ControlLaw, duration: float) -> Experiment:
        name = "a step on the model"
        step = SignalChoice.of(
            Step.model_construct(offset=self._start, amplitude=self._signed_size, at=_STEP_AT)
        )
        with refused_in(name):
            if self.point is None:
                rig = alone(self.axis, self.rate, self.converters)
                return Experiment.of(
                    name, rig, self.rate, duration, [Task.of(self.axis, law, step)]
                )
            rig = self._shared_rig(self.point)
            holding = SignalChoice.constant(self.point.outputs[plant_names(self.axis.name)[0]])
            task = Task.of(rig.axis(), law, step, feedforward=holding)
            blocks = {
                f"held_{one.name}": BlockChoice.constant(one.safe, self.rate, duration)
                for one in rig.outputs
            }
            outputs = {channel.name: f"held_{channel.name}" for channel in rig.outputs}
            return Experiment.of(name, rig, self.rate, duration, [task], blocks, outputs)

    @property
    def _start(self) -> float:
        if self.point:
            return self.point.position
        plant = self.axis.plant
        low, high = self._window
        rest = plant.rest_position or 0.0
        if plant.stiffness and not plant.stop_side and low < rest < high - 2 * self.size:
            return rest
        return (low + high) / 2 if math.isfinite(high - low) else 0.0

    def _shared_rig(self, point: OperatingPoint) -> Rig:
        """The axis's rough model is left out, so that nothing of it enters the run.

        Each other input of the shared plant is an output channel, whose safe value holds the plant still.
        """
        assert self.rig.shared_plant is not None
        plant = Plant(
            unit="m" if self.axis.plant.inertia is None else "rad",
            amplifier=self.axis.plant.amplifier,
        )
        limits = {name: getattr(self.axis.limits, name) for name in _LIMITS_WITHOUT_MODEL}
        axis = Axis.of(
            self.axis.name,
            plant,
            LimitOptions.model_construct(**limits, coil_current=math.inf),
            None,
        )
        outputs = tuple(
            ChannelSetup(name, "", False, (-1 - abs(value), 1 + abs(value)), value)
            for name, value in point.outputs.items()
            if name != plant_names(self.axis.name)[0]
        )
        shared = self.rig.shared_plant.starting_at(point.state)
        axis = axis.completed(self.rate, self.converters)
        return alone(axis, self.rate, self.converters, shared_plant=shared, outputs=outputs)
