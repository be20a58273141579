"""Knocks a simulated loop, and sees whether it comes back to rest.

Friction can hold an unstable loop still until something frees the axis. So the signals are stilled, and a pulse
is added to the output. The oscillation guard gives the verdict.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Phase
from rtctl.contract.sample import Trip
from rtctl.jit.record import memory_of
from rtctl.kernels.schedule import PARTS
from rtctl.kernels.signals.records import Shape, Signal, Term
from rtctl.log.layout import AxisLayout, qualified
from rtctl.log.model import of_axis
from rtctl.model.experiment import Experiment
from rtctl.realtime.limits import Limits
from rtctl.runner.engine.program import Program
from rtctl.runner.engine.trips import source_of
from rtctl.runner.engine.unpaced import Simulation
from rtctl.runner.engine.variations import without_waves

# The knock is about what a hand or a cable's snag gives. All of these are empirical.
_HEIGHT = 0.5  # of the output that is left above the load
_DISPLACEMENT = 0.05  # of the travel: how far it pushes an axis that has no controller
_LONGEST_PULSE = 0.1  # s
_PULSE_WITHOUT_MODEL = 0.01  # s
_LIGHT = 0.125  # of that knock: for a loop that it throws out of its range
_AT = 0.3  # s
_WATCHED = (
    30.0  # s for which a loop that does not come to rest is watched, if its experiment is shorter
)
_WINDOW = 1.0  # s over which a swing is measured
_MOST_TICKS = 2_000_000  # at a very high rate, the watch ends sooner
_AT_REST = 0.005  # of the travel: the error's swing
_GROWTH = 1.2  # of the output's swing, from one window to the next


@dataclass(frozen=True)
class Failure:
    axis: AxisLayout
    finding: str

    def __str__(self) -> str:
        return self.axis.about(self.finding)


def may_rely_on_friction(experiment: Experiment) -> bool:
    """A user's code may compensate friction, and would then be unstable only on a plant that has none."""
    return any(choice.source for choice in experiment.choices.values())


def knock(experiment: Experiment, program: Program) -> Failure | None:
    """`experiment` has a stepped rig. Returns None if the loop recovers."""
    if all(program.limits(axis).oscillation == math.inf for axis in program.axes):
        return None
    loaded = any(axis.options.faults for axis in experiment.rig.driver_choice.axes)
    for strength in (1.0, _LIGHT):
        with Simulation(experiment, _with_knocks(program, strength, loaded=loaded)).opened() as run:
            _watch(run)
            if not run.last_row["trip"]:
                return None
            if failure := _failure(run, lightly=strength == _LIGHT):
                return failure
    return None


def _with_knocks(program: Program, strength: float, *, loaded: bool) -> Program:
    knocked = without_waves(program)
    for index, axis in enumerate(knocked.axes):
        limits = knocked.limits(axis)
        limits.oscillation_trips = limits.saturation_trips = 1
        limits.unloaded = not loaded
        # The knock is not the experiment, whose own trials judge these.
        limits.coil_current = limits.response = limits.frozen = math.inf
        schedule = knocked.schedule(axis)
        schedule.blend = 0
        schedule.experiment_ticks = min(
            max(schedule.experiment_ticks, round(_WATCHED * program.rate)), _MOST_TICKS
        )
        # Unlike instants, so that the knocks reach the modes in which coupled axes move against each other.
        start = _AT + index * _LONGEST_PULSE
        _set_pulse(
            schedule.sources[PARTS.index("disturbance")].signal,
            limits,
            program.rate,
            start,
            strength,
        )
    return knocked


def _set_pulse(signal: Signal, limits: Limits, rate: float, start: float, strength: float) -> None:
    """It takes the place of the signal's terms, and keeps the signal's first value."""
    upwards = limits.output_max - limits.hold
    downwards = limits.output_min - limits.hold
    height = _HEIGHT * max(upwards, downwards, key=abs)
    length = max(_pulse_length(limits, abs(height)), 2 / rate)
    level = sum(term.offset for term in signal.terms[: signal.count])
    rise = Term(shape=Shape.STEP, at=start, amplitude=strength * height, offset=level)
    fall = Term(shape=Shape.STEP, at=start + length, amplitude=-strength * height)
    for place, term in zip(signal.terms, (rise, fall), strict=False):
        memory_of(place)[:] = memory_of(term)
    signal.count = 2


def _pulse_length(limits: Limits, height: float) -> float:
    if not limits.inertia:
        return _PULSE_WITHOUT_MODEL
    distance = _DISPLACEMENT * limits.travel
    against_inertia = math.sqrt(2 * limits.inertia * distance / height)
    against_damping = limits.drag * distance / height
    return min(max(against_inertia, against_damping), _LONGEST_PULSE)


def _watch(run: Simulation) -> None:
    """Runs until every axis has come to rest after its knock, or to the end."""
    program = run.machine.program
    window = round(_WINDOW * program.rate)
    run.connect(window)
    knocks_end = _AT + len(program.axes) * _LONGEST_PULSE
    swings_before = dict.fromkeys(program.axes, 0.0)
    for rows in run.machine.batches(window):
        if rows["time"][0] < knocks_end:
            continue
        swings = {axis: _swing(rows, axis, "output") for axis in program.axes}
        growing = any(swings[axis] > _GROWTH * swings_before[axis] for axis in program.axes)
        moving = any(
            _swing(rows, axis, "error") > _AT_REST * program.limits(axis).travel
            for axis in program.axes
        )
        if not growing and not moving:
            return
        swings_before = swings


def _swing(rows: NDArray[Any], axis: str, signal: str) -> float:
    return float(np.ptp(rows[qualified(axis, signal)]))


def _failure(run: Simulation, *, lightly: bool) -> Failure | None:
    """A knock may throw a sound but soft loop out of its range, so not every trip is a failure."""
    last_row = run.last_row
    program = run.machine.program
    if last_row["phase"] != Phase.EXPERIMENT:
        return None
    source = source_of(last_row, program.layout)
    for axis in sorted(program.layout.axes, key=lambda axis: axis.name != source):
        row = of_axis(last_row, axis.name)
        limits = program.limits(axis.name)
        if limits.oscillation == math.inf:
            continue
        if row["guard_oscillation"]:
            return Failure(
                axis,
                f"after a knock, the loop oscillates by itself at {row['guard_oscillation']:.3g} Hz",
            )
        saturated = last_row["trip"] == Trip.SATURATION and axis.name == source
        swinging = run.machine.memory.guard(axis.name).output_cycles.elapsed < limits.saturation / 2
        if saturated and swinging and axis.name in run.experiment.rig.axes_with_own_plant:
            return Failure(axis, "after a knock, the loop oscillates between the output's limits")
        left_its_range = (
            last_row["trip"] in (Trip.POSITION_WINDOW, Trip.SATURATION) and axis.name == source
        )
        pushes_outwards = axis.has_reference and row["control"] * row["error"] > 0
        if lightly and left_its_range and pushes_outwards:
            return Failure(
                axis, "after a light knock, the controller drives the axis away from its reference"
            )
    return None
