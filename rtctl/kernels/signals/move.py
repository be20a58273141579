"""From point to point, each time from rest to rest in the least time that speed, acceleration and jerk allow."""

import math
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from rtctl.contract import FieldError, Metres, Unit, helper
from rtctl.jit.record import fields_of
from rtctl.kernels.signals.options import Repeat, WithOffset, append
from rtctl.kernels.signals.records import Leg, Motion, Shape, Signal, Term
from rtctl.units.quantities import Delay

_Limit = Field(ge=1e-15)


class Move(WithOffset):
    points: tuple[Annotated[Metres, Field(ge=-1e15, le=1e15)], ...]
    speed: Annotated[float, _Limit, Unit("m/s", unbounded=True)]
    acceleration: Annotated[float, Field(ge=1e-15, le=1e15), Unit("m/s^2")]
    jerk: Annotated[float, _Limit, Unit("m/s^3", unbounded=True)] = math.inf
    dwell: Delay = 0.0
    repeat: Repeat = None

    @model_validator(mode="after")
    def _goes_somewhere(self) -> Self:
        if len(self.points) < 2:
            raise FieldError("points", "needs at least two: the first is where it starts")
        if self.repeat and self.points[-1] != self.points[0]:
            raise FieldError(
                "repeat",
                "would make it jump from the last point to the first: end points with the first",
            )
        if self.repeat and self.repeat < (end := self._legs()[1]) * (1 - 1e-12):
            raise FieldError(
                "repeat", f"is shorter than the moves, which end at {end:.6g} s: lengthen it"
            )
        return self

    def _times(self, distance: float) -> tuple[float, float, float]:
        """Of jerking, pushing and cruising."""
        v, a, j = self.speed, self.acceleration, self.jerk
        jerking = a / j
        if distance < 2 * a * jerking * jerking:  # too short to reach that acceleration
            jerking, pushing = math.cbrt(distance / (2 * j)), 0.0
            fastest = j * jerking * jerking
        else:
            pushing = max(0.0, math.sqrt(0.25 * jerking * jerking + distance / a) - 1.5 * jerking)
            fastest = a * (jerking + pushing)
        if fastest <= v:
            return jerking, pushing, 0.0
        jerking, pushing = (a / j, v / a - a / j) if v / a > a / j else (math.sqrt(v / j), 0.0)
        return jerking, pushing, max(0.0, distance / v - 2 * jerking - pushing)

    def _legs(self) -> tuple[list[tuple[float, ...]], float]:
        """Each with the fields of a `Leg`, and when the last one ends."""
        legs, time = [], 0.0
        for origin, target in pairwise(self.points):
            jerking, pushing, cruising = self._times(abs(target - origin))
            reach = (jerking + pushing) * (2 * jerking + pushing + cruising)
            time += self.dwell
            legs.append(
                (
                    time,
                    origin,
                    target,
                    jerking,
                    pushing,
                    cruising,
                    (target - origin) / reach if reach else 0.0,
                )
            )
            time += 4 * jerking + 2 * pushing + cruising
        return list(legs), time

    def term(self, signal: Signal, duration: float) -> Term:
        columns = dict(zip(fields_of(Leg), zip(*self._legs()[0], strict=True), strict=True))
        return Term(
            shape=Shape.MOVE, repeat=self.repeat or 0.0, **append(signal, "legs", **columns)
        )

    def swing(self, duration: float) -> tuple[float, float]:
        return min(self.points), max(self.points)

    def beginning(self) -> float:
        return self.points[0]


@helper
def _from_rest(leg: Leg, t: float) -> Motion:
    """The first half of a leg. The second is its mirror image."""
    top, rising = leg.peak * (leg.jerking + leg.pushing), 2.0 * leg.jerking + leg.pushing
    if t < leg.jerking:
        acceleration = leg.peak * t / leg.jerking
        return acceleration * t * t / 6.0, 0.5 * acceleration * t, acceleration
    if t < leg.jerking + leg.pushing:
        since = t - 0.5 * leg.jerking
        return (
            leg.peak * (0.5 * since * since + leg.jerking * leg.jerking / 24.0),
            leg.peak * since,
            leg.peak,
        )
    left = max(0.0, rising - t)
    acceleration = leg.peak * left / leg.jerking if left else 0.0
    return (
        top * (t - 0.5 * rising) + acceleration * left * left / 6.0,
        top - 0.5 * acceleration * left,
        acceleration,
    )


@helper
def move(signal: Signal, term: Term, t: float) -> Motion:
    k = term.first + term.count - 1
    while k > term.first and t < signal.legs[k].start:
        k -= 1
    leg = signal.legs[k]
    since = t - leg.start
    left = 4.0 * leg.jerking + 2.0 * leg.pushing + leg.cruising - since
    if since < 0.0 or left <= 0.0:
        return leg.origin if since < 0.0 else leg.target, 0.0, 0.0
    distance, rate, acceleration = _from_rest(leg, min(since, left))
    if since < left:
        return leg.origin + distance, rate, acceleration
    return leg.target - distance, rate, -acceleration
