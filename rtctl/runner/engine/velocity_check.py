"""Checks that an axis's differentiator follows the motion of a simulated run.

Over any window, the integral of the estimated velocity v must equal the distance moved:

    error = period * sum(v[k]) - (position[last] - position[first])

Short windows expose an estimate that cannot keep up, such as that of the robust exact
differentiator (RED) beyond its bound on the jerk. Long windows expose a bias, such as RED's on the
staircase of a slow encoder. Noise and chattering average out in both. A brief miss, as after a
step, passes. The rehearsal, `simulate` and the studies all use this check.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.log.contents import EXPERIMENT
from rtctl.log.display_units import format_value
from rtctl.log.layout import AxisLayout, qualified_name
from rtctl.model.experiment import Experiment
from rtctl.numerics.arrays import Mask, Values
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import Program

# All of these constants are empirical.
_SHORT_WINDOW = 0.02  # s
_SHORT_TOLERANCE = 0.5  # of the position's range in the window
_SHORT_WINDOWS_PER_LONG = 50
_LONG_TOLERANCE = 0.1  # of the path's length in the window
# A window counts only if the axis moves by more than both of these.
_MIN_MOTION_OVER_NOISE = 20.0  # times the sensor's noise plus its resolution
_MIN_MOTION_OF_STROKE = 1e-3
# The check fails only if the missed windows reach all three of these.
_MIN_MISSED_WINDOWS = 2
_MIN_MISSED_TIME = 0.5  # s
_MIN_MISSED_FRACTION = 0.25  # of the windows in which the axis moves

_ROWS_PER_EVALUATION = 30_000  # fewer cost more in calls than in arithmetic
_CONTROLLERS_WITHOUT_VELOCITY = ("open_loop", "signal", "transfer_function", "state_space")


@dataclass
class _WindowCounts:
    """Counts the windows of one length in which the axis moves, and those with too much error."""

    window: float  # s
    moving: int = 0
    missed: int = 0
    missed_distance: float = 0.0  # the sum of the distances moved in the missed windows
    missed_error: float = 0.0  # the sum of the errors' magnitudes in the missed windows

    def add(self, distance: Values, error: Values, moving: Mask, tolerance: Values) -> None:
        missed = moving & (error > tolerance)
        self.moving += int(moving.sum())
        self.missed += int(missed.sum())
        self.missed_distance += float(distance[missed].sum())
        self.missed_error += float(error[missed].sum())

    @property
    def fails(self) -> bool:
        often = self.missed >= max(_MIN_MISSED_WINDOWS, _MIN_MISSED_FRACTION * self.moving)
        return often and self.missed * self.window >= _MIN_MISSED_TIME


class VelocityCheck:
    """The check of one axis. It gets a run's rows in order, which must hold `signals`."""

    def __init__(self, experiment: Experiment, axis: AxisLayout) -> None:
        self.signals = (
            "phase",
            qualified_name(axis.name, "position"),
            qualified_name(axis.name, "velocity"),
        )
        self._axis = axis
        self._period = 1 / experiment.rate
        self._window_ticks = max(2, round(_SHORT_WINDOW * experiment.rate))
        self._min_motion = _min_motion(experiment, axis.name)
        self._short = _WindowCounts(self._window_ticks * self._period)
        self._long = _WindowCounts(_SHORT_WINDOWS_PER_LONG * self._short.window)
        # The samples that have not been evaluated yet, in pieces.
        self._positions = [np.empty(0)]
        self._velocities = [np.empty(0)]
        self._pending_rows = 0

    def add(self, rows: NDArray[np.void]) -> None:
        """Takes in the next rows. Those of the approach and the park are ignored."""
        phase, position, velocity = (rows[name] for name in self.signals)
        all_in_experiment = len(rows) and phase[0] == phase[-1] == EXPERIMENT
        if not all_in_experiment:
            in_experiment = phase == EXPERIMENT
            position = position[in_experiment]
            velocity = velocity[in_experiment]
        self._positions.append(position.copy())
        self._velocities.append(velocity.copy())
        self._pending_rows += len(position)
        if self._pending_rows > _ROWS_PER_EVALUATION:
            self._evaluate(_SHORT_WINDOWS_PER_LONG)

    def _evaluate(self, group: int) -> None:
        """Evaluates as many whole groups of `group` short windows as are pending."""
        ticks = self._window_ticks
        windows = (self._pending_rows - 1) // (group * ticks) * group
        if windows <= 0:
            return
        position, velocity = self._take_pending(windows * ticks)
        with np.errstate(all="ignore"):  # a run that trips may end on any number
            moved = np.diff(position[::ticks])
            error = velocity[1:].reshape(windows, -1).sum(axis=1) * self._period - moved
            ranges = np.maximum(np.ptp(position[1:].reshape(windows, -1), axis=1), np.abs(moved))
            moving = ranges > self._min_motion
            self._short.add(ranges, np.abs(error), moving, _SHORT_TOLERANCE * ranges)
            if group == _SHORT_WINDOWS_PER_LONG:
                self._count_long_windows(moved.reshape(-1, group), error.reshape(-1, group))

    def _take_pending(self, ticks: int) -> tuple[Values, Values]:
        """Returns `ticks + 1` positions and velocities. The last also starts the next window."""
        position = np.concatenate(self._positions)
        velocity = np.concatenate(self._velocities)
        self._positions = [position[ticks:]]
        self._velocities = [velocity[ticks:]]
        self._pending_rows -= ticks
        return position[: ticks + 1], velocity[: ticks + 1]

    def _count_long_windows(self, moved: Values, error: Values) -> None:
        """Both arguments have the shape (long windows, short windows in each)."""
        distance = np.abs(moved.sum(axis=1))
        path_length = np.abs(moved).sum(axis=1)
        moving = distance > self._min_motion
        self._long.add(distance, np.abs(error.sum(axis=1)), moving, _LONG_TOLERANCE * path_length)

    def finish(self) -> str | None:
        """Evaluates the last rows. Returns what is wrong with the estimate, or None."""
        self._evaluate(_SHORT_WINDOWS_PER_LONG)
        self._evaluate(1)
        for counts in (self._short, self._long):
            if counts.fails:
                time = counts.missed * counts.window
                speed = format_value(counts.missed_distance / time, self._axis.position_unit, ".3g")
                percent = 100 * counts.missed_error / counts.missed_distance
                return (
                    f"cannot follow the motion: for {time:.2g} s, at a mean speed of {speed}/s, "
                    f"its velocity is off by {percent:.0f} %"
                )
        return None


def _min_motion(experiment: Experiment, axis: str) -> float:
    """Returns the distance that the axis must move in a window for that to count."""
    converters = experiment.rig.driver(experiment.rate).converters(axis)
    stroke = experiment.rig.axes[axis].plant.stroke
    travel = 1.0  # m or rad, for an axis without ends
    if stroke and np.isfinite(stroke).all():
        travel = stroke[1] - stroke[0]
    return max(
        _MIN_MOTION_OVER_NOISE * (converters.noise + converters.sensor_resolution),
        _MIN_MOTION_OF_STROKE * travel,
    )


def has_saturation_guards(program: Program) -> bool:
    """Returns whether every axis has its saturation guard on.

    Whoever turns that off wants to watch a loop run away, which no differentiator can follow.
    """
    return all(program.limits(axis).saturation < math.inf for axis in program.axes)


def ran_without_alerts(machine: Machine) -> bool:
    """Returns whether no guard has tripped or warned. If one has, that is the graver fault."""
    has_alerts = any(machine.memory.guard(axis).guard_alerts for axis in machine.program.axes)
    return not has_alerts and not machine.sample.trip


def _feeds_velocity_back(experiment: Experiment, axis: str) -> bool:
    """Returns whether a controller or a block may read the axis's velocity."""
    estimates = {qualified_name(axis, "velocity"), qualified_name(axis, "error_rate")}
    state_prefix = qualified_name(axis, "differentiator_")
    for node in experiment.layout.nodes:
        for wire in node.wires:
            if wire.signal in estimates or wire.signal.startswith(state_prefix):
                return True
    controller = experiment.tasks[axis].controller
    if controller.name == "pid":
        return bool(controller.options.gains()["kd"])
    return controller.name not in _CONTROLLERS_WITHOUT_VELOCITY


def _failure_refuses(experiment: Experiment, axis: str) -> bool:
    """Returns whether a failed check refuses the run, rather than gives a warning.

    A differentiator that the user chose may be the very subject of the experiment, and a velocity
    that is only logged does not affect the run.
    """
    task = experiment.tasks[axis]
    if task.chose_differentiator or task.differentiator.name == "lowpass":
        return False
    return _feeds_velocity_back(experiment, axis)


def checks_of_simulation(experiment: Experiment, program: Program) -> dict[str, VelocityCheck]:
    """Returns the checks by axis. The default low-pass follows any motion, and gets none."""
    checks = {}
    for axis, task in experiment.tasks.items():
        default_may_fail = task.differentiator.name != "lowpass" and has_saturation_guards(program)
        if task.chose_differentiator or default_may_fail:
            checks[axis] = VelocityCheck(experiment, program.layout.axis(axis))
    return checks


def checks_of_study(experiment: Experiment, program: Program) -> dict[str, VelocityCheck]:
    """Returns only the checks that can refuse a run, since recording rows slows a study down."""
    return {
        axis: VelocityCheck(experiment, program.layout.axis(axis))
        for axis in experiment.tasks
        if _failure_refuses(experiment, axis) and has_saturation_guards(program)
    }


class VelocityVerdict(NamedTuple):
    warnings: list[str]
    refusal: str | None = None  # the reason to refuse the run


def judge_velocities(
    experiment: Experiment, checks: Mapping[str, VelocityCheck], *, may_refuse: bool
) -> VelocityVerdict:
    """Finishes the checks, which are keyed by axis, and words their failures."""
    warnings = []
    for axis, check in checks.items():
        finding = check.finish()
        if finding is None:
            continue
        kind = experiment.tasks[axis].differentiator.name
        if kind == "lowpass":
            hint = "raise its cutoff"
        else:
            hint = "use the type lowpass, or gains that suit this motion"
        about = experiment.layout.axis(axis).prefix_message
        if may_refuse and _failure_refuses(experiment, axis):
            refusal = f"the default differentiator, {kind}, {finding}"
            return VelocityVerdict([], about(f"{refusal}: give `differentiator`, and {hint}"))
        warnings.append(about(f"the differentiator {kind} {finding}: {hint}"))
    return VelocityVerdict(warnings)
