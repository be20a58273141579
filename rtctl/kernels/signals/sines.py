"""The signals that play one sine at a time: `sine`, `chirp` and `stepped_sine_at`."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from rtctl.contract import FieldError, Frequency, Metres, Unit, helper
from rtctl.contract.arithmetic import sine
from rtctl.kernels.signals.options import Wave, WithOffset, append_rows, as_list
from rtctl.kernels.signals.records import Line, Motion, Shape, Signal, Term
from rtctl.numerics.arrays import Values
from rtctl.units.quantities import Delay

MAX_STEPS = 100


class Sine(Wave):
    """amplitude sin(frequency t + phase)."""

    frequency: Frequency
    phase: Annotated[float, Field(ge=-1e3, le=1e3), Unit("rad")] = 0.0

    def term(self, signal: Signal, duration: float) -> Term:
        return Term(
            shape=Shape.CHIRP, amplitude=self.amplitude, omega=self.frequency, phase=self.phase
        )

    def initial_shape_value(self) -> float:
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
def chirp_at(term: Term, t: float) -> Motion:
    angle = (term.omega + term.alpha * t) * t + term.phase
    omega = term.omega + 2.0 * term.alpha * t
    cosine = sine(angle + 0.5 * math.pi)
    value = term.amplitude * sine(angle)
    rate = term.amplitude * omega * cosine
    acceleration = 2.0 * term.alpha * term.amplitude * cosine - omega * omega * value
    return value, rate, acceleration


class SteppedSine(WithOffset):
    """One sine after another, at frequencies that are spaced evenly on a log scale.

    Each runs for whole periods: enough to cover `settle`, and then `periods` more. Several
    amplitudes are interpolated over the steps.
    """

    amplitude: Annotated[tuple[Metres, ...], BeforeValidator(as_list), Field(min_length=1)]
    start: Frequency
    end: Frequency
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] = 25
    periods: Annotated[int, Field(ge=1, le=1_000_000)] = 20
    settle: Delay = 2.0

    @model_validator(mode="after")
    def _check_amplitudes(self) -> Self:
        if len(self.amplitude) > self.steps:
            raise FieldError(
                "amplitude", f"has more values than the {self.steps} steps: give fewer"
            )
        return self

    def table(self) -> Values:
        """Returns four rows, with one column for each step: start, end, rad/s and amplitude."""
        omegas = np.geomspace(self.start, self.end, self.steps)
        with np.errstate(over="ignore"):  # the loader refuses an endless duration, with its key
            periods = 2 * np.pi / omegas
            ends = np.cumsum((np.ceil(self.settle / periods) + self.periods) * periods)
        amplitude_positions = np.linspace(0, 1, len(self.amplitude))
        amplitudes = np.interp(np.linspace(0, 1, self.steps), amplitude_positions, self.amplitude)
        return np.array([np.r_[0.0, ends[:-1]], ends, omegas, amplitudes])

    def term(self, signal: Signal, duration: float) -> Term:
        starts, _, omegas, amplitudes = self.table()
        first, count = append_rows(
            signal, "lines", start=starts, omega=omegas, amplitude=amplitudes
        )
        return Term(shape=Shape.STEPPED_SINE, first=first, count=count)

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        largest = max(map(abs, self.amplitude))
        return -largest, largest

    def frequencies_by_key(self) -> dict[str, float]:
        return {"start": self.start, "end": self.end}


@helper
def line_at(line: Line, t: float) -> Motion:
    angle = line.omega * (t - line.start)
    value = line.amplitude * sine(angle)
    rate = line.amplitude * line.omega * sine(angle + 0.5 * math.pi)
    acceleration = -line.omega * line.omega * value
    return value, rate, acceleration


@helper
def stepped_sine_at(signal: Signal, term: Term, t: float) -> Motion:
    index = term.first + term.count - 1
    while index > term.first and t < signal.lines[index].start:
        index -= 1
    return line_at(signal.lines[index], t)
