"""Predicted error amplitudes: over frequency for experiment files, and over time for a logged run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from rtctl.analysis.design import loop_delay, margins
from rtctl.analysis.harmonic import PREDICTABLE, amplitudes, roots
from rtctl.analysis.measurement import Values
from rtctl.config.experiment import Experiment
from rtctl.config.model import on_model
from rtctl.config.ranges import dotted
from rtctl.config.signals import Part, SignalChoice
from rtctl.config.tasks import Task
from rtctl.contract import Plant
from rtctl.errors import InputError
from rtctl.kernels.signals.options import signal_of
from rtctl.kernels.signals.sines import Chirp, Sine, SteppedSine
from rtctl.kernels.signals.steps import Constant
from rtctl.log.layout import qualified
from rtctl.log.model import EXPERIMENT, Recording
from rtctl.runner.engine.unpaced import simulate
from rtctl.runner.replay.logged import logged_plant, logged_signals
from rtctl.studies.design import left_out, modelled_axis, unit_facts

WHOLE_RANGE = tuple(np.geomspace(0.1, 1000, 321).tolist())


@dataclass(frozen=True)
class Curve:
    experiment: Experiment
    task: Task

    @property
    def plant(self) -> Plant:
        return self.task.axis.plant

    def _refusal(self, key: str, message: str) -> InputError:
        return InputError(f"{self.experiment.name}: {dotted((*self.task.key, key))}: {message}")

    @property
    def disturbance(self) -> float:
        signal = self.task.disturbance.options
        low, high = signal.swing(self.experiment.duration) if isinstance(signal, Sine | Chirp | SteppedSine) else (0, 0)
        if low == high:
            raise self._refusal("disturbance", "has no amplitude to predict for: make it a sine or a chirp")
        return (high - low) / 2

    def roots(self, omega: float) -> list[float]:
        controller = self.task.controller
        if controller.name not in PREDICTABLE or self.task.filters:
            raise self._refusal(
                "filters" if self.task.filters else "controller", "has no theory here: use `rtctl sweep` instead"
            )
        return amplitudes(controller.name, self.plant, controller.options.gains(), omega, self.disturbance)

    def largest(self, omega: Any) -> Any:
        return np.vectorize(lambda w: max(self.roots(w), default=0.0))(omega)

    def simulated(self, omega: float) -> float | None:
        """The first harmonic on the rig's model, with differentiator, lag and delay. None if the run trips."""
        period = 2 * np.pi / omega
        if omega >= np.pi * self.experiment.rate or period > 200:
            return None
        fade_in = max(3.0, 2 * period)
        steady = fade_in + max(7.0, 3 * period)
        sine = Sine.model_construct(amplitude=self.disturbance, frequency=omega, fade_in=fade_in)
        duration = steady + period * max(3, np.ceil(5 / period))
        task = replace(self.task, disturbance=SignalChoice((Part("sine", sine, ()),)))
        tasks = {**self.experiment.tasks, task.axis.name: task}
        experiment = replace(self.experiment, tasks=tasks, duration=float(duration), expect=())
        result = simulate(on_model(experiment))
        if result.status != "completed":
            return None
        rows = (result.signals["phase"] == EXPERIMENT) & (result.signals["time"] >= steady)
        error, time = (result.signals[name][rows] for name in (qualified(task.axis.name, "error"), "time"))
        return float(2 * abs(np.mean(error * np.exp(-1j * omega * time))))


def sensitivity(
    experiments: Sequence[Experiment], omegas: Sequence[float], simulated: Sequence[float], axis: str | None = None
) -> dict[str, Any]:
    """`amplitude` is the largest of each frequency's `roots`, or 0 where the disturbance is rejected."""
    curves = [Curve(each, each.tasks[modelled_axis(each.rig, axis).name]) for each in experiments]
    units = curves[0].plant.units
    for other in (curve.experiment.name for curve in curves if curve.plant.units != units):
        problem = f"is not in {units.position} and {units.output}, as {experiments[0].name} is"
        raise InputError(f"{other}: {problem}, so they cannot be compared: give one at a time")
    facts: dict[str, Any] = {"curves": [], "crossovers": [], **unit_facts(units), "warnings": []}
    for curve in curves:
        experiment = curve.experiment
        found = [curve.roots(omega) for omega in omegas]
        entry = {"name": experiment.name, "disturbance": curve.disturbance, "omega": list(omegas)}
        entry |= {"amplitude": [max(each, default=0.0) for each in found], "roots": found}
        if simulated:
            entry["simulated"] = {"omega": list(simulated), "amplitude": list(map(curve.simulated, simulated))}
        facts["curves"].append(entry)
        facts["warnings"] += [f"{experiment.name}: {warning}" for warning in left_out(curve.plant)]
        if curve.task.controller.name == "pid":
            delay = loop_delay(curve.plant, experiment.rate)
            if margins(curve.plant, curve.task.controller.options.gains(), delay).phase_margin <= 0:
                facts["warnings"].append(
                    f"{experiment.name} is unstable with coil lag and delay, so its curve means nothing"
                )
    for first, second in combinations(curves, 2):

        def gap(omega: Any, a: Curve = first, b: Curve = second) -> Any:
            return np.where((difference := a.largest(omega) - b.largest(omega)) == 0, 1e-300, difference)

        # Where a branch of roots begins, the curves swap places without meeting.
        met = [
            omega for omega in roots(gap, np.array(WHOLE_RANGE[::8])) if abs(gap(omega)) < 1e-6 * first.largest(omega)
        ]
        facts["crossovers"] += [{"between": [first.experiment.name, second.experiment.name], "omega": w} for w in met]
    return facts


def envelope(log: Recording, axis: str | None = None) -> tuple[Values, Values] | None:
    """Time and predicted amplitude for a run against a sine or a chirp. None where there is no theory."""
    axis = log.header.layout.axis(axis).name
    role = qualified(axis, "controller")
    controller = log.header.kernels.get(role, {}).get("type")
    signals = logged_signals(log, axis)
    if signals is None or len(log.header.revisions) > 1 or controller not in PREDICTABLE:
        return None
    batches = log.signals.batches(added) if (added := qualified(axis, "added_feedforward")) in log.signals else ()
    if qualified(axis, "filters") in log.header.kernels or any(batch[added].any() for batch in batches):
        return None
    reference, disturbance = signals
    if not isinstance(reference, Constant) or not isinstance(disturbance, Sine | Chirp):
        return None
    if not (plant := logged_plant(log, axis)).modelled or plant.stiffness or plant.modes:
        return None
    records = log.header.revisions[0].records
    gains = {name: float(records[role][name][0]) for name in records[role].dtype.names or ()}
    duration = records[qualified(axis, "schedule")]["experiment_ticks"][0] / log.rate
    signal, time = signal_of([disturbance], duration).terms[0], np.linspace(0, duration, 400)[1:]
    strengths = abs(signal.amplitude) * np.minimum(1, time / max(signal.fade_in, 1e-12))
    steady = zip(signal.omega + 2 * signal.alpha * time, strengths, strict=True)
    return time, np.array([max(amplitudes(controller, plant, gains, w, e), default=0.0) for w, e in steady])
