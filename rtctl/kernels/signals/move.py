"""The `move` signal: time-optimal S-curves from point to point, each from rest to rest.

A leg has seven phases: jerk, constant acceleration, jerk, cruising, and the first three mirrored.
A phase vanishes if the leg does not reach its limit. With no limit on jerk, it is a trapezoid.
"""

import math
from itertools import pairwise
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from rtctl.contract import FieldError, Metres, Unit, helper
from rtctl.jit.record import fields_of
from rtctl.kernels.signals.options import Repeat, WithOffset, append_rows
from rtctl.kernels.signals.records import Leg, Motion, Shape, Signal, Term
from rtctl.units.quantities import Delay

_Limit = Field(ge=1e-15)
_ROUNDING = 1e-12  # relative: a `repeat` may equal the moves' duration


class _Timing(NamedTuple):
    """The durations of a leg's phases, in seconds. See `Leg`."""

    jerking: float
    pushing: float
    cruising: float


class _Plan(NamedTuple):
    legs: list[Leg]
    end: float  # s: when the last leg ends


class Move(WithOffset):
    """Starts at the first of `points`, and waits for `dwell` before each move."""

    points: tuple[Annotated[Metres, Field(ge=-1e15, le=1e15)], ...]
    speed: Annotated[float, _Limit, Unit("m/s", unbounded=True)]
    acceleration: Annotated[float, Field(ge=1e-15, le=1e15), Unit("m/s^2")]
    jerk: Annotated[float, _Limit, Unit("m/s^3", unbounded=True)] = math.inf
    dwell: Delay = 0.0
    repeat: Repeat = None

    @model_validator(mode="after")
    def _check_points_and_repeat(self) -> Self:
        if len(self.points) < 2:
            raise FieldError("points", "needs at least two: the first is where it starts")
        if not self.repeat:
            return self
        if self.points[-1] != self.points[0]:
            problem = "would make it jump from the last point to the first"
            raise FieldError("repeat", f"{problem}: end points with the first")
        end = self._plan().end
        if self.repeat < end * (1 - _ROUNDING):
            problem = f"is shorter than the moves, which end at {end:.6g} s"
            raise FieldError("repeat", f"{problem}: lengthen it")
        return self

    def _time_optimal(self, distance: float) -> _Timing:
        """Returns the fastest timing of one leg that keeps all three limits."""
        speed = self.speed
        acceleration = self.acceleration
        jerk = self.jerk

        # First without the limit on speed, and so without cruising.
        jerking = acceleration / jerk
        if distance < 2 * acceleration * jerking * jerking:  # too short to reach the acceleration
            jerking = math.cbrt(distance / (2 * jerk))
            pushing = 0.0
            top_speed = jerk * jerking * jerking
        else:
            root = math.sqrt(0.25 * jerking * jerking + distance / acceleration)
            pushing = max(0.0, root - 1.5 * jerking)
            top_speed = acceleration * (jerking + pushing)
        if top_speed <= speed:
            return _Timing(jerking, pushing, 0.0)

        if speed / acceleration > acceleration / jerk:
            jerking = acceleration / jerk
            pushing = speed / acceleration - jerking
        else:  # it reaches the speed before the acceleration
            jerking = math.sqrt(speed / jerk)
            pushing = 0.0
        return _Timing(jerking, pushing, max(0.0, distance / speed - 2 * jerking - pushing))

    def _plan(self) -> _Plan:
        legs = []
        time = 0.0
        for origin, target in pairwise(self.points):
            jerking, pushing, cruising = self._time_optimal(abs(target - origin))
            distance_per_acceleration = (jerking + pushing) * (2 * jerking + pushing + cruising)
            time += self.dwell
            leg = Leg(
                start=time,
                origin=origin,
                target=target,
                jerking=jerking,
                pushing=pushing,
                cruising=cruising,
            )
            if distance_per_acceleration:
                leg.peak = (target - origin) / distance_per_acceleration
            legs.append(leg)
            time += 4 * jerking + 2 * pushing + cruising
        return _Plan(legs, time)

    def term(self, signal: Signal, duration: float) -> Term:
        legs = self._plan().legs
        columns = {}
        for name in fields_of(Leg):
            columns[name] = [getattr(leg, name) for leg in legs]
        first, count = append_rows(signal, "legs", **columns)
        return Term(shape=Shape.MOVE, repeat=self.repeat or 0.0, first=first, count=count)

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        return min(self.points), max(self.points)

    def initial_shape_value(self) -> float:
        return self.points[0]


@helper
def _first_half_at(leg: Leg, t: float) -> Motion:
    """Returns the distance, speed and acceleration `t` seconds into the first half of a leg."""
    if t < leg.jerking:  # the acceleration rises
        acceleration = leg.peak * t / leg.jerking
        return acceleration * t * t / 6.0, 0.5 * acceleration * t, acceleration

    if t < leg.jerking + leg.pushing:  # it is at its peak
        shifted_time = t - 0.5 * leg.jerking
        distance = leg.peak * (0.5 * shifted_time * shifted_time + leg.jerking * leg.jerking / 24.0)
        return distance, leg.peak * shifted_time, leg.peak

    # It falls, and then stays 0 while cruising.
    top_speed = leg.peak * (leg.jerking + leg.pushing)
    cruise_start = 2.0 * leg.jerking + leg.pushing
    until_cruise = max(0.0, cruise_start - t)
    acceleration = leg.peak * until_cruise / leg.jerking if until_cruise else 0.0
    distance = top_speed * (t - 0.5 * cruise_start)
    distance += acceleration * until_cruise * until_cruise / 6.0
    return distance, top_speed - 0.5 * acceleration * until_cruise, acceleration


@helper
def move_at(signal: Signal, term: Term, t: float) -> Motion:
    index = term.first + term.count - 1
    while index > term.first and t < signal.legs[index].start:
        index -= 1
    leg = signal.legs[index]
    elapsed = t - leg.start
    remaining = 4.0 * leg.jerking + 2.0 * leg.pushing + leg.cruising - elapsed
    if elapsed < 0.0:
        return leg.origin, 0.0, 0.0
    if remaining <= 0.0:
        return leg.target, 0.0, 0.0
    # The second half of a leg is the mirror image of the first.
    distance, rate, acceleration = _first_half_at(leg, min(elapsed, remaining))
    if elapsed < remaining:
        return leg.origin + distance, rate, acceleration
    return leg.target - distance, rate, -acceleration
