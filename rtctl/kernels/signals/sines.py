"""One sine at a time: steady, swept, or in steps."""

import math
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from rtctl.contract import FieldError, Frequency, Metres, Unit, helper
from rtctl.contract.arithmetic import sine
from rtctl.kernels.signals.options import Wave, WithOffset, append
from rtctl.kernels.signals.records import Line, Motion, Shape, Signal, Term
from rtctl.units.quantities import Delay

MOST_STEPS = 100


class Sine(Wave):
    frequency: Frequency
    phase: Annotated[float, Field(ge=-1e3, le=1e3), Unit("rad")] = 0.0

    def term(self, signal: Signal, duration: float) -> Term:
        return Term(
            shape=Shape.CHIRP, amplitude=self.amplitude, omega=self.frequency, phase=self.phase
        )

    def beginning(self) -> float:
        return self.amplitude * math.sin(self.phase)

    def frequencies_by_key(self) -> dict[str, float]:
        return {"frequency": self.frequency}


class Chirp(Wave):
    """sin((ω0 + α t) t), whose instantaneous frequency ω0 + 2 α t runs from `start` to `end`."""

    start: Frequency
    end: Frequency

    def term(self, signal: Signal, duration: float) -> Term:
        alpha = (self.end - self.start) / (2 * duration)
        return Term(shape=Shape.CHIRP, amplitude=self.amplitude, omega=self.start, alpha=alpha)

    def frequencies_by_key(self) -> dict[str, float]:
        return {"start": self.start, "end": self.end}


@helper
def chirp(term: Term, t: float) -> Motion:
    angle, omega = (term.omega + term.alpha * t) * t + term.phase, term.omega + 2.0 * term.alpha * t
    value, cosine = term.amplitude * sine(angle), sine(angle + 0.5 * math.pi)
    return (
        value,
        term.amplitude * omega * cosine,
        2.0 * term.alpha * term.amplitude * cosine - omega * omega * value,
    )


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class SteppedSine(WithOffset):
    """Sines of whole periods, spaced evenly on a log scale. Each settles, then runs `periods` more."""

    amplitude: Annotated[tuple[Metres, ...], BeforeValidator(listed), Field(min_length=1)]
    start: Frequency
    end: Frequency
    steps: Annotated[int, Field(ge=1, le=MOST_STEPS)] = 25
    periods: Annotated[int, Field(ge=1, le=1_000_000)] = 20
    settle: Delay = 2.0

    @model_validator(mode="after")
    def _amplitudes_fit(self) -> Self:
        if len(self.amplitude) > self.steps:
            raise FieldError(
                "amplitude", f"has more values than the {self.steps} steps: give fewer"
            )
        return self

    def table(self) -> NDArray[np.float64]:
        """Rows of start time, end time, frequency and amplitude, with one column per step."""
        omegas = np.geomspace(self.start, self.end, self.steps)
        with np.errstate(
            over="ignore"
        ):  # an endless duration is refused where it has a place to blame
            periods = 2 * np.pi / omegas
            ends = np.cumsum((np.ceil(self.settle / periods) + self.periods) * periods)
        given = np.linspace(0, 1, len(self.amplitude))
        amplitudes = np.interp(np.linspace(0, 1, self.steps), given, self.amplitude)
        return np.array([np.r_[0.0, ends[:-1]], ends, omegas, amplitudes])

    def term(self, signal: Signal, duration: float) -> Term:
        starts, _, omegas, amplitudes = self.table()
        return Term(
            shape=Shape.STEPPED_SINE,
            **append(signal, "lines", start=starts, omega=omegas, amplitude=amplitudes),
        )

    def swing(self, duration: float) -> tuple[float, float]:
        largest = max(map(abs, self.amplitude))
        return -largest, largest

    def frequencies_by_key(self) -> dict[str, float]:
        return {"start": self.start, "end": self.end}


@helper
def line_at(line: Line, t: float) -> Motion:
    angle = line.omega * (t - line.start)
    value = line.amplitude * sine(angle)
    return (
        value,
        line.amplitude * line.omega * sine(angle + 0.5 * math.pi),
        -line.omega * line.omega * value,
    )


@helper
def stepped_sine(signal: Signal, term: Term, t: float) -> Motion:
    k = term.first + term.count - 1
    while k > term.first and t < signal.lines[k].start:
        k -= 1
    return line_at(signal.lines[k], t)
