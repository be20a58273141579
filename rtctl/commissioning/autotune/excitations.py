"""The two excitations: a probe at a standstill, and a measurement on the move."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.analysis.measured_response import Response
from rtctl.commissioning.autotune.headroom import Headroom, headroom_of
from rtctl.commissioning.autotune.periodic_excitation import Budget, Lines
from rtctl.commissioning.series import experiment_signals
from rtctl.contract import Plant
from rtctl.design.experiment_loop import pid_control_law
from rtctl.kernels.signals.move import Move
from rtctl.linear.loop import sampled_response
from rtctl.linear.pid import Pid
from rtctl.model.axis import Axis
from rtctl.model.keys import refused_in
from rtctl.model.signal_choice import FROM_THE_MODEL, SignalChoice
from rtctl.model.task import Task
from rtctl.numerics.arrays import Values
from rtctl.runner.engine.result import Result

Complex = NDArray[np.complex128]


class ProbeSize(NamedTuple):
    share: float  # of the output's headroom
    periods: int


PROBES = (ProbeSize(0.1, 3), ProbeSize(0.3, 3), ProbeSize(0.75, 7))
_PERIOD = 2.0  # s
_LONGEST_PERIOD = 6.0  # s
_TURNING = 0.05  # of a period, in which the motion brakes, and again in which it gathers speed
_TRAVEL_SHARE = 0.5  # for the motion's amplitude
_OUTPUT_SHARE = 0.3  # of the headroom, for that motion
_SPEED_RATIO = 0.7  # the excitation's speed over the motion's: below 1, friction does not reverse
_WEAKEST = 0.35  # a high line beside a low one


@dataclass(frozen=True)
class Excitation:
    """A multisine that is added to the output, while a PID has the axis follow a reference."""

    pid: Pid
    values: Values  # of the multisine, one a tick
    lines: Lines
    periods: int  # the first fades in, and is not measured
    fade_in: float  # s
    repeat: float | None = None  # s, if the values are those of one period
    reference: SignalChoice | None = None  # None stays where the axis is found
    feedforward: SignalChoice | None = None

    @property
    def duration(self) -> float:
        return self.periods * self.lines.ticks / self.lines.rate

    @property
    def peak(self) -> float:
        return float(np.abs(self.values).max())

    def weaker(self, factor: float) -> "Excitation":
        return replace(self, values=factor * self.values)

    def task(self, axis: Axis) -> Task:
        """Raises `InputError`."""
        rate = self.lines.rate
        with refused_in("the excitation"):
            multisine = SignalChoice.table(
                self.values, rate, "hold", fade_in=self.fade_in, repeat=self.repeat
            )
        return Task.of(
            axis, pid_control_law(self.pid, rate), self.reference, multisine, self.feedforward
        )

    def response(self, result: Result, axis: Axis) -> Response:
        """The plant's, as that run has measured it."""
        ticks = self.lines.ticks
        output, position = experiment_signals(
            result, axis.name, self.periods * ticks, "output", "position"
        )
        return self.lines.response(
            output[ticks:],
            position[ticks:],
            lambda omega: sampled_response(axis.plant, self.lines.rate, 1j * omega),
        )


def _closed_loop(plants: Sequence[Plant], pid: Pid, lines: Lines) -> tuple[Complex, Complex]:
    """From the disturbance to the output, and to the position. Each has the shape (plants, lines)."""
    s = 1j * lines.omega
    responses = np.array([sampled_response(plant, lines.rate, s) for plant in plants])
    sensitivity = 1 / (1 + responses * pid.controller(lines.rate).response(s))
    return sensitivity, responses * sensitivity


def _output_budgets(
    axis: Axis, sensitivity: Complex, lines: Lines, peak: float, rms: float
) -> list[Budget]:
    """For the output, for the excitation itself, and for the output's slope."""
    slope = Budget(sensitivity * 1j * lines.omega, axis.limits.slew / 2)
    return [Budget(sensitivity, peak, rms), Budget(np.ones(len(lines.bins)), 2 * peak), slope]


def _proportions(lines: Lines) -> Values:
    """There are far more high lines than low ones, and it is the low ones that overcome friction."""
    density = 1 / np.gradient(np.log(lines.omega))
    knee = 4 * density.min()
    return np.asarray(np.maximum(np.sqrt(knee / np.maximum(density, knee)), _WEAKEST))


def probe(
    axis: Axis, headroom: Headroom, plants: Sequence[Plant], pid: Pid, rate: float, size: ProbeSize
) -> Excitation:
    """With at most its share of the output's headroom, and of the travel on any of `plants`."""
    lines = Lines(round(_PERIOD * rate), rate, even=False)
    sensitivity, compliance = _closed_loop(plants, pid, lines)
    budgets = _output_budgets(
        axis, sensitivity, lines, size.share * headroom.output, size.share * headroom.rms
    )
    travel = Budget(compliance, min(2 * size.share, 0.4) * headroom.travel)
    values = np.tile(lines.excitation(_proportions(lines), travel, budgets), size.periods)
    # It fades out too: the park brakes as the rough model says, and soft feedback would not catch a wrong brake.
    ticks_left = np.arange(len(values))[::-1]
    values *= np.sin(math.pi / 2 * np.minimum(ticks_left / (lines.ticks / 2), 1)) ** 2
    reference = None if headroom.centre is None else SignalChoice.constant(headroom.centre)
    return Excitation(pid, values, lines, size.periods, _PERIOD / 2, reference=reference)


def first_probe(
    axis: Axis, plants: Sequence[Plant], pid: Pid, rate: float, periods: int
) -> Excitation:
    """The gentlest, for an axis that may need twice the output to hold it that its model says."""
    centre = headroom_of(axis).centre or 0.0
    headroom = headroom_of(axis, hold=2 * axis.plant.holding(centre))
    return probe(axis, headroom, plants, pid, rate, ProbeSize(PROBES[0].share, periods))


def on_the_move(
    axis: Axis, headroom: Headroom, pid: Pid, crossover: float, rate: float, periods: int
) -> Excitation:
    """The axis goes back and forth, faster than the excitation shakes it, so that friction is a steady load."""
    plant = axis.plant
    wanted_period = min(max(_PERIOD, 8 * math.tau / crossover), _LONGEST_PERIOD)
    lines = Lines(2 * round(round(wanted_period) * rate / 2), rate, even=True)
    period = lines.ticks / rate

    # These three are for each unit of the motion's amplitude.
    speed = 2 / (period * (0.5 - _TURNING))
    acceleration = speed / (_TURNING * period)
    effort = (
        plant.mass * acceleration + plant.damping * speed + plant.stiffness
    ) / plant.newtons_per_volt
    spare_output = max(
        headroom.output - plant.coulomb / plant.newtons_per_volt, headroom.output / 4
    )
    amplitude = min(
        _TRAVEL_SHARE * headroom.travel,
        _OUTPUT_SHARE * min(spare_output, 2 * headroom.rms) / effort,
        headroom.speed / (4 * speed),
    )
    move = Move.model_construct(
        points=tuple(float((headroom.centre or 0.0) + side * amplitude) for side in (-1, 1, -1)),
        speed=float(speed * amplitude),
        acceleration=float(acceleration * amplitude),
        repeat=period,
    )

    sensitivity, compliance = _closed_loop([plant], pid, lines)
    budgets = _output_budgets(axis, sensitivity, lines, 0.4 * spare_output, 0.5 * headroom.rms)
    budgets.append(Budget(compliance, 0.15 * headroom.travel))
    velocity = Budget(compliance * 1j * lines.omega, _SPEED_RATIO * speed * amplitude)
    values = lines.excitation(np.ones(len(lines.bins)), velocity, budgets)
    return Excitation(
        pid, values, lines, periods, period / 2, period, SignalChoice.of(move), FROM_THE_MODEL
    )
