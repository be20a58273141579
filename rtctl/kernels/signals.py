"""References and disturbances, computed from the time so that memory does not grow with duration."""

import math
from enum import IntEnum
from typing import Annotated, Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from rtctl.contract import FieldError, Frequency, Options, Record, Unit, helper
from rtctl.contract.arithmetic import sine
from rtctl.contract.record import Stored
from rtctl.contract.units import Delay

MOST_STEPS = 100

Q = TypeVar("Q", bound=float)  # metres or volts
_Table = Annotated[NDArray[np.float64], Stored(length=MOST_STEPS)]


class Shape(IntEnum):
    STEP = 0  # a constant is a step at time 0
    CHIRP = 1  # a sine is a chirp that does not sweep
    STEPPED_SINE = 2


class Signal(Record):
    shape: Shape
    offset: float
    amplitude: float
    fade_in: float
    at: float
    phase: float
    omega: float
    alpha: float
    steps: int
    starts: _Table
    omegas: _Table
    amplitudes: _Table


@helper
def evaluate(signal: Signal, t: float) -> tuple[float, float]:
    """The value and its rate at time `t` >= 0."""
    if signal.shape == Shape.STEP:
        since = t - signal.at
        if since < 0.0:
            return signal.offset, 0.0
        value, rate = signal.amplitude, 0.0
    elif signal.shape == Shape.CHIRP:
        since = t
        angle = (signal.omega + signal.alpha * t) * t + signal.phase
        value = signal.amplitude * sine(angle)
        rate = signal.amplitude * (signal.omega + 2.0 * signal.alpha * t) * sine(angle + 0.5 * math.pi)
    else:
        since = t
        k = signal.steps - 1
        while k > 0 and t < signal.starts[k]:
            k -= 1
        angle = signal.omegas[k] * (t - signal.starts[k])
        value = signal.amplitudes[k] * sine(angle)
        rate = signal.amplitudes[k] * signal.omegas[k] * sine(angle + 0.5 * math.pi)
    if since < signal.fade_in:
        share = since / signal.fade_in
        value, rate = share * value, share * rate + value / signal.fade_in
    return signal.offset + value, rate


class SignalOptions(Options):
    fade_in: Delay = 0.0

    def record(self, duration: float) -> Signal:
        raise NotImplementedError

    def extent(self) -> tuple[float, float]:
        """The lowest and highest value."""
        raise NotImplementedError

    def resting_value(self) -> float:
        """The value just before time 0, where the approach brings the carriage."""
        raise NotImplementedError

    def frequencies_by_key(self) -> dict[str, float]:
        return {}


class Constant(SignalOptions, Generic[Q]):
    value: Q

    def record(self, duration: float) -> Signal:
        return Signal(shape=Shape.STEP, amplitude=self.value, fade_in=self.fade_in)

    def extent(self) -> tuple[float, float]:
        low, high = sorted((self.resting_value(), float(self.value)))
        return low, high

    def resting_value(self) -> float:
        return 0.0 if self.fade_in else self.value


class _Varying(SignalOptions, Generic[Q]):
    offset: Q = 0.0  # type: ignore[assignment]

    def resting_value(self) -> float:
        return self.offset


class Step(_Varying[Q], Generic[Q]):
    amplitude: Q
    at: Delay = 0.0

    def record(self, duration: float) -> Signal:
        return Signal(shape=Shape.STEP, offset=self.offset, amplitude=self.amplitude, at=self.at, fade_in=self.fade_in)

    def extent(self) -> tuple[float, float]:
        return self.offset + min(0.0, float(self.amplitude)), self.offset + max(0.0, float(self.amplitude))


class _Wave(_Varying[Q], Generic[Q]):
    amplitude: Q

    def extent(self) -> tuple[float, float]:
        return self.offset - abs(self.amplitude), self.offset + abs(self.amplitude)

    def _sweep(self, omega: float, alpha: float) -> Signal:
        common = {"offset": self.offset, "amplitude": self.amplitude, "fade_in": self.fade_in}
        return Signal(shape=Shape.CHIRP, omega=omega, alpha=alpha, **common)


class Sine(_Wave[Q], Generic[Q]):
    frequency: Frequency
    phase: Annotated[float, Field(ge=-1e3, le=1e3), Unit("rad")] = 0.0

    def record(self, duration: float) -> Signal:
        signal = self._sweep(self.frequency, 0.0)
        signal.phase = self.phase
        return signal

    def resting_value(self) -> float:
        return float(self.offset + (0.0 if self.fade_in else self.amplitude * math.sin(self.phase)))

    def frequencies_by_key(self) -> dict[str, float]:
        return {"frequency": self.frequency}


class Chirp(_Wave[Q], Generic[Q]):
    """sin((ω0 + α t) t), whose instantaneous frequency ω0 + 2 α t runs from `start` to `end`."""

    start: Frequency
    end: Frequency

    def record(self, duration: float) -> Signal:
        return self._sweep(self.start, (self.end - self.start) / (2 * duration))

    def frequencies_by_key(self) -> dict[str, float]:
        return {"start": self.start, "end": self.end}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class SteppedSine(_Varying[Q], Generic[Q]):
    """Sines of whole periods, spaced evenly on a log scale. Each settles, then runs `periods` more."""

    amplitude: Annotated[tuple[Q, ...], BeforeValidator(_listed), Field(min_length=1)]
    start: Frequency
    end: Frequency
    steps: Annotated[int, Field(ge=1, le=MOST_STEPS)] = 25
    periods: Annotated[int, Field(ge=1, le=1_000_000)] = 20
    settle: Delay = 2.0

    @model_validator(mode="after")
    def _amplitudes_fit(self) -> Self:
        if len(self.amplitude) > self.steps:
            raise FieldError("amplitude", f"has more values than the {self.steps} steps: give fewer")
        return self

    def table(self) -> NDArray[np.float64]:
        """Rows of start time, end time, frequency and amplitude, with one column per step."""
        omegas = np.geomspace(self.start, self.end, self.steps)
        periods = 2 * np.pi / omegas
        ends = np.cumsum((np.ceil(self.settle / periods) + self.periods) * periods)
        given = np.linspace(0, 1, len(self.amplitude))
        amplitudes = np.interp(np.linspace(0, 1, self.steps), given, self.amplitude)
        return np.array([np.r_[0.0, ends[:-1]], ends, omegas, amplitudes])

    def record(self, duration: float) -> Signal:
        signal = Signal(shape=Shape.STEPPED_SINE, offset=self.offset, fade_in=self.fade_in, steps=self.steps)
        n = self.steps
        signal.starts[:n], _, signal.omegas[:n], signal.amplitudes[:n] = self.table()
        return signal

    def extent(self) -> tuple[float, float]:
        largest = max(abs(amplitude) for amplitude in self.amplitude)
        return self.offset - largest, self.offset + largest

    def frequencies_by_key(self) -> dict[str, float]:
        return {"start": self.start, "end": self.end}


SIGNALS: dict[str, Any] = {
    "constant": Constant,
    "step": Step,
    "sine": Sine,
    "chirp": Chirp,
    "stepped_sine": SteppedSine,
}
