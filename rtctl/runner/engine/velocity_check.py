"""Whether an axis's differentiator follows the motion of a simulated run.

Over any window, the integral of the estimated velocity must be the distance moved. Short windows show
an estimate that cannot keep up, such as RED's beyond its bound on the jerk. Long ones show a bias,
such as RED's on the staircase of a slow encoder. Noise and chatter average out in both, and the
brief miss after a step is let pass. The constants are empirical.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.log.display import shown
from rtctl.log.layout import AxisLayout, qualified
from rtctl.log.model import EXPERIMENT
from rtctl.model.experiment import Experiment
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import Program

_SHORT_WINDOW = 0.02  # s
_SHORT_MISS = 0.5  # of the position's range in the window
_LONG_WINDOW = 50  # short ones
_LONG_MISS = 0.1  # of the path's length in the window
_CLEAR_MOTION = 20.0  # times the sensor's noise and step
_LEAST_MOTION = 1e-3  # of the stroke
_LEAST_TIME = 0.5  # s of missed windows, which must also be
_LEAST_SHARE = 0.25  # of those in which the axis moves
_ROWS_AT_ONCE = 30_000  # fewer cost more in calls than in arithmetic
_WITHOUT_VELOCITY = ("open_loop", "signal", "transfer_function", "state_space")  # controllers

Values = NDArray[np.float64]


def _feeds_velocity_back(experiment: Experiment, axis: str) -> bool:
    """Whether a controller or a block may read the axis's velocity."""
    estimates = {qualified(axis, "velocity"), qualified(axis, "error_rate")}
    states = qualified(axis, "differentiator_")
    wired = [wire.signal for node in experiment.layout.nodes for wire in node.wires]
    if any(signal in estimates or signal.startswith(states) for signal in wired):
        return True
    controller = experiment.tasks[axis].controller
    if controller.name == "pid":
        return bool(controller.options.gains()["kd"])
    return controller.name not in _WITHOUT_VELOCITY


@dataclass
class _Misses:
    """Of the windows of one length in which the axis clearly moves."""

    window: float  # s
    moving: int = 0
    missed: int = 0
    moved: float = 0.0  # these two are sums of magnitudes, over the missed windows
    error: float = 0.0

    def add(self, moved: Values, error: Values, moving: NDArray[np.bool_], allowed: Values) -> None:
        missed = moving & (error > allowed)
        self.moving += int(moving.sum())
        self.missed += int(missed.sum())
        self.moved += float(moved[missed].sum())
        self.error += float(error[missed].sum())

    @property
    def lasting(self) -> bool:
        often = self.missed >= max(2, _LEAST_SHARE * self.moving)
        return often and self.missed * self.window >= _LEAST_TIME


class VelocityCheck:
    """Of one axis, in the rows that it is shown in order."""

    def __init__(self, experiment: Experiment, axis: AxisLayout) -> None:
        self._axis = axis
        self.signals = ("phase", qualified(axis.name, "position"), qualified(axis.name, "velocity"))
        self._period = 1 / experiment.rate
        self._ticks = max(2, round(_SHORT_WINDOW * experiment.rate))
        converters = experiment.rig.driver(experiment.rate).converters(axis.name)
        stroke = experiment.rig.axes[axis.name].plant.stroke
        travel = stroke[1] - stroke[0] if stroke and np.isfinite(stroke).all() else 1.0
        self._least = max(
            _CLEAR_MOTION * (converters.noise + converters.sensor_resolution),
            _LEAST_MOTION * travel,
        )
        self._short = _Misses(self._ticks * self._period)
        self._long = _Misses(_LONG_WINDOW * self._short.window)
        self._positions = [np.empty(0)]  # these two wait to be judged, in pieces
        self._velocities = [np.empty(0)]
        self._waiting = 0  # rows

    def add(self, rows: NDArray[Any]) -> None:
        phase, position, velocity = (rows[name] for name in self.signals)
        if not (len(rows) and phase[0] == phase[-1] == EXPERIMENT):
            during = phase == EXPERIMENT
            position = position[during]
            velocity = velocity[during]
        self._positions.append(position.copy())
        self._velocities.append(velocity.copy())
        self._waiting += len(position)
        if self._waiting > _ROWS_AT_ONCE:
            self._judge(_LONG_WINDOW)

    def _judge(self, multiple: int) -> None:
        """The waiting rows, in a count of short windows that is a `multiple`."""
        windows = (self._waiting - 1) // (multiple * self._ticks) * multiple
        if windows <= 0:
            return
        size = windows * self._ticks
        position = np.concatenate(self._positions)
        velocity = np.concatenate(self._velocities)
        self._positions = [position[size:]]
        self._velocities = [velocity[size:]]
        self._waiting -= size
        position = position[: size + 1]
        velocity = velocity[: size + 1]
        with np.errstate(all="ignore"):  # a run that trips may end on any number
            moved = np.diff(position[:: self._ticks])
            error = velocity[1:].reshape(windows, -1).sum(axis=1) * self._period - moved
            ranges = np.maximum(np.ptp(position[1:].reshape(windows, -1), axis=1), np.abs(moved))
            self._short.add(ranges, np.abs(error), ranges > self._least, _SHORT_MISS * ranges)
            if multiple == _LONG_WINDOW:
                moved = moved.reshape(-1, _LONG_WINDOW)
                error = error.reshape(-1, _LONG_WINDOW)
                net = np.abs(moved.sum(axis=1))
                path = np.abs(moved).sum(axis=1)
                self._long.add(net, np.abs(error.sum(axis=1)), net > self._least, _LONG_MISS * path)

    def findings(self) -> Iterator[str]:
        """At most one. Call it after the last rows."""
        self._judge(_LONG_WINDOW)
        self._judge(1)
        for misses in (self._short, self._long):
            if misses.lasting:
                time = misses.missed * misses.window
                speed = shown(misses.moved / time, self._axis.position_unit, ".3g")
                yield (
                    f"cannot follow the motion: for {time:.2g} s, at a mean speed of {speed}/s, "
                    f"its velocity is off by {100 * misses.error / misses.moved:.0f} %"
                )
                return


def is_guarded(program: Program) -> bool:
    """Whoever turns the saturation guard off wants to see a loop run wild, which no differentiator follows."""
    return all(program.limits(axis).saturation < math.inf for axis in program.axes)


def ran_soundly(machine: Machine) -> bool:
    """If not, the run has a graver fault to report than its velocity."""
    alerts = any(machine.memory.guard(axis).guard_alerts for axis in machine.program.axes)
    return not alerts and not machine.sample.trip


def _may_be_refused(experiment: Experiment, axis: str) -> bool:
    """A chosen one may be the point of the experiment, and a velocity that is only logged leaves the run as it is."""
    task = experiment.tasks[axis]
    if task.chose_differentiator or task.differentiator.name == "lowpass":
        return False
    return _feeds_velocity_back(experiment, axis)


def checks_of_simulation(experiment: Experiment, program: Program) -> dict[str, VelocityCheck]:
    """By axis, but for one with the default low-pass, which follows any motion."""
    return {
        name: VelocityCheck(experiment, program.layout.axis(name))
        for name, task in experiment.tasks.items()
        if task.chose_differentiator
        or (task.differentiator.name != "lowpass" and is_guarded(program))
    }


def checks_of_study(experiment: Experiment, program: Program) -> dict[str, VelocityCheck]:
    """Only those that can refuse a run, since a check needs the run's rows."""
    return {
        name: VelocityCheck(experiment, program.layout.axis(name))
        for name in experiment.tasks
        if _may_be_refused(experiment, name) and is_guarded(program)
    }


def verdict(
    experiment: Experiment, checks: Mapping[str, VelocityCheck], *, refuses: bool
) -> tuple[list[str], str]:
    """Returns the warnings, and the reason to refuse the run, which is empty if there is none."""
    warnings = []
    for name, check in checks.items():
        kind = experiment.tasks[name].differentiator.name
        remedy = (
            "raise its cutoff"
            if kind == "lowpass"
            else "use the type lowpass, or gains that suit this motion"
        )
        about = experiment.layout.axis(name).about
        for finding in check.findings():
            if refuses and _may_be_refused(experiment, name):
                return [], about(
                    f"the default differentiator, {kind}, {finding}: give `differentiator`, and {remedy}"
                )
            warnings.append(about(f"the differentiator {kind} {finding}: {remedy}"))
    return warnings, ""
