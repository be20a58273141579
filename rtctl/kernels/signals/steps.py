"""The signals that consist of straight lines: `constant`, `step`, `ramp` and `square`."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from rtctl.contract import FieldError, Frequency, Metres, MetresPerSecond, Unit, helper
from rtctl.kernels.signals.options import Repeat, SignalOptions, Wave, WithOffset
from rtctl.kernels.signals.records import EDGE_TOLERANCE, Motion, Shape, Signal, Term
from rtctl.units.quantities import Delay, Duration


class Constant(SignalOptions):
    value: Metres

    def term(self, signal: Signal, duration: float) -> Term:
        return Term(shape=Shape.STEP, amplitude=self.value)

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        return self.value, self.value

    def initial_shape_value(self) -> float:
        return self.value


class Step(WithOffset):
    """Jumps from its offset by `amplitude`, at the time `at`."""

    amplitude: Metres
    at: Delay = 0.0

    def term(self, signal: Signal, duration: float) -> Term:
        return Term(shape=Shape.STEP, amplitude=self.amplitude, at=self.at)

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        return min(0.0, self.amplitude), max(0.0, self.amplitude)


class Ramp(WithOffset):
    """A straight rise that then stays level, given by any two of `slope`, `amplitude`, `duration`.

    With only the slope or the amplitude, it rises until it repeats, or until the experiment ends.
    """

    slope: MetresPerSecond | None = None
    amplitude: Metres | None = None
    duration: Duration | None = None
    at: Delay = 0.0
    repeat: Repeat = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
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
        """Returns how far the ramp rises, and in how many seconds."""
        if self.slope is not None and self.amplitude is not None:
            return self.amplitude, self.amplitude / self.slope
        length = self.duration or self.repeat or duration - self.at
        amplitude = self.amplitude or (self.slope or 0.0) * length
        return amplitude, length

    def term(self, signal: Signal, duration: float) -> Term:
        amplitude, length = self._rise(duration)
        return Term(
            shape=Shape.RAMP,
            amplitude=amplitude,
            length=length,
            at=self.at,
            repeat=self.repeat or 0.0,
        )

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        amplitude, _ = self._rise(duration)
        return min(0.0, amplitude), max(0.0, amplitude)


@helper
def ramp_at(term: Term, t: float) -> Motion:
    if t >= term.length:
        return term.amplitude, 0.0, 0.0
    slope = term.amplitude / term.length
    return slope * t, slope, 0.0


class Square(Wave):
    """Starts high, and stays high for the fraction `duty` of each period."""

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
def square_at(term: Term, t: float) -> Motion:
    if t < term.length - EDGE_TOLERANCE * term.repeat:
        return term.amplitude, 0.0, 0.0
    return -term.amplitude, 0.0, 0.0
