"""The test move: out and back, a step of load, and a rest. Both controllers meet the same one."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import detrend

from rtctl.commissioning.autotune.headroom import Headroom
from rtctl.commissioning.series import experiment_signals
from rtctl.kernels.signals.move import Move
from rtctl.kernels.signals.steps import Step
from rtctl.model.axis import Axis
from rtctl.model.signal_choice import FROM_THE_MODEL, SignalChoice
from rtctl.model.task import ControlLaw, Task
from rtctl.numerics.arrays import Values
from rtctl.numerics.rounding import rounded
from rtctl.runner.engine.result import Result

_TRAVEL_SHARE = 0.4  # each way
_OUTPUT_SHARE = 0.3  # of the headroom, for the move, and again for the load
_DWELL = 0.2  # of a part's time. The first is not scored: behind stiction, it holds what the approach has left
_PIECES = 4  # of the rest, each less its trend: behind friction an integrator wanders, and that is no noise


class Score(NamedTuple):
    move_error: float  # rms
    load_error: float  # peak
    rest_error: float  # rms
    output_noise: float  # rms at rest
    output_swing: float  # the same with its slow part, which friction makes
    rms_error: float  # over all three


@dataclass(frozen=True)
class TestMove:
    """Its numbers are rounded as the written experiment states them, so that this repeats the test."""

    part_time: float  # s: each of its four parts takes this long
    rest: float  # where it begins and ends
    distance: float
    speed: float
    acceleration: float
    jerk: float
    load: float  # in the output's unit

    @classmethod
    def planned(
        cls, axis: Axis, headroom: Headroom, crossover: float, compliance: float
    ) -> "TestMove":
        """`compliance` is the loop's largest error for each unit of load."""
        plant = axis.plant
        part_time = min(max(0.6, round(40 / crossover, 1)), 4.0)
        # For each unit of distance: it gathers speed for a quarter of the move's time, in two spells of jerk.
        move_time = 0.6 * part_time
        speed = 4 / (3 * move_time)
        acceleration = 8 * speed / move_time
        jerk = 64 * speed / move_time**2
        effort = (
            plant.mass * acceleration + plant.damping * speed + plant.stiffness / 2
        ) / plant.newtons_per_volt

        usable = min(headroom.output, 2 * headroom.rms)
        longest = min(
            2 * _TRAVEL_SHARE * headroom.travel,
            _OUTPUT_SHARE * usable / effort,
            headroom.speed / (4 * speed),
        )
        distance = rounded(longest, 2)
        above_friction = max(0.1 * usable, 2 * plant.coulomb / plant.newtons_per_volt)
        load = min(above_friction, _OUTPUT_SHARE * usable, 0.1 * headroom.travel / compliance)
        return cls(
            part_time=part_time,
            rest=(headroom.centre or 0.0) - distance / 2,
            distance=distance,
            speed=rounded(distance * speed),
            acceleration=rounded(distance * acceleration),
            jerk=rounded(distance * jerk),
            load=rounded(load, 2),
        )

    @property
    def duration(self) -> float:
        return 4 * self.part_time

    @property
    def dwell(self) -> float:
        """Before each leg. The score begins after the first."""
        return rounded(_DWELL * self.part_time)

    @property
    def load_at(self) -> float:
        return rounded(2 * self.part_time)

    @property
    def points(self) -> tuple[float, ...]:
        return tuple(
            rounded(point, 9) for point in (self.rest, self.rest + self.distance, self.rest)
        )

    def between_steps(self, step: float, share: float, reading: float = 0.0) -> "TestMove":
        """It rests that `share` of a step past one of the sensor's steps, of which `reading` is any."""
        if not step:
            return self
        return replace(
            self, rest=reading + (math.floor((self.rest - reading) / step) + share) * step
        )

    def task(self, axis: Axis, law: ControlLaw) -> Task:
        move = Move.model_construct(
            points=self.points,
            speed=self.speed,
            acceleration=self.acceleration,
            jerk=self.jerk,
            dwell=self.dwell,
        )
        load = Step.model_construct(amplitude=self.load, at=self.load_at)
        return Task.of(axis, law, SignalChoice.of(move), SignalChoice.of(load), FROM_THE_MODEL)

    def score(self, result: Result, axis: str) -> Score:
        part = round(self.part_time * result.rate) // _PIECES * _PIECES
        error, output = experiment_signals(result, axis, 4 * part, "error", "output")
        first = round(self.dwell * result.rate)
        _, moving, loaded, resting = np.split(error, [first, 2 * part, 3 * part])
        output_at_rest = output[3 * part :]
        return Score(
            move_error=_rms(moving),
            load_error=float(np.abs(loaded).max()),
            rest_error=_rms(resting),
            output_noise=_rms(detrend(output_at_rest.reshape(_PIECES, -1))),
            output_swing=float(np.std(output_at_rest)),
            rms_error=_rms(error[first:]),
        )


def _rms(values: Values) -> float:
    return float(np.sqrt(np.mean(values**2)))
