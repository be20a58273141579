"""Signals made of straight lines."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from rtctl.contract import FieldError, Frequency, Metres, MetresPerSecond, Unit, helper
from rtctl.kernels.signals.options import Repeat, SignalOptions, Wave, WithOffset
from rtctl.kernels.signals.records import EARLY, Motion, Shape, Signal, Term
from rtctl.units.quantities import Delay, Duration


class Constant(SignalOptions):
    value: Metres

    def term(self, signal: Signal, duration: float) -> Term:
        return Term(shape=Shape.STEP, amplitude=self.value)

    def swing(self, duration: float) -> tuple[float, float]:
        return self.value, self.value

    def beginning(self) -> float:
        return self.value


class Step(WithOffset):
    amplitude: Metres
    at: Delay = 0.0

    def term(self, signal: Signal, duration: float) -> Term:
        return Term(shape=Shape.STEP, amplitude=self.amplitude, at=self.at)

    def swing(self, duration: float) -> tuple[float, float]:
        return min(0.0, self.amplitude), max(0.0, self.amplitude)


class Ramp(WithOffset):
    """Any two of `slope`, `amplitude` and `duration`; or one of the first two, to rise until the end."""

    slope: MetresPerSecond | None = None
    amplitude: Metres | None = None
    duration: Duration | None = None
    at: Delay = 0.0
    repeat: Repeat = None

    @model_validator(mode="after")
    def _is_one_line(self) -> Self:
        if self.slope is None and self.amplitude is None:
            raise FieldError(
                "slope", "is missing: give it, or the amplitude by which the ramp rises"
            )
        if self.slope is not None and self.amplitude is not None:
            if self.duration is not None:
                raise FieldError(
                    "duration", "follows from slope and amplitude: remove one of the three"
                )
            if not self.slope * self.amplitude > 0:
                raise FieldError("slope", "never reaches the amplitude: give both the same sign")
        return self

    def _rise(self, duration: float) -> tuple[float, float]:
        """How far, and in what time."""
        if self.slope is not None and self.amplitude is not None:
            return self.amplitude, self.amplitude / self.slope
        length = self.duration or self.repeat or duration - self.at
        return self.amplitude or (self.slope or 0.0) * length, length

    def term(self, signal: Signal, duration: float) -> Term:
        amplitude, length = self._rise(duration)
        return Term(
            shape=Shape.RAMP,
            amplitude=amplitude,
            length=length,
            at=self.at,
            repeat=self.repeat or 0.0,
        )

    def swing(self, duration: float) -> tuple[float, float]:
        amplitude = self._rise(duration)[0]
        return min(0.0, amplitude), max(0.0, amplitude)


@helper
def ramp(term: Term, t: float) -> Motion:
    if t >= term.length:
        return term.amplitude, 0.0, 0.0
    slope = term.amplitude / term.length
    return slope * t, slope, 0.0


class Square(Wave):
    frequency: Frequency
    duty: Annotated[float, Field(gt=0, lt=1), Unit("%")] = 0.5

    def term(self, signal: Signal, duration: float) -> Term:
        period = 2 * math.pi / self.frequency
        return Term(
            shape=Shape.SQUARE, amplitude=self.amplitude, repeat=period, length=self.duty * period
        )

    def frequencies_by_key(self) -> dict[str, float]:
        return {"frequency": self.frequency}


@helper
def square(term: Term, t: float) -> Motion:
    return term.amplitude if t < term.length - EARLY * term.repeat else -term.amplitude, 0.0, 0.0
