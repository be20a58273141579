"""What the keys of all signals share, and how they become a `Signal` record.

In these keys, `Metres` stands for the signal's own unit, which is the output's for a disturbance.
"""

from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from rtctl.contract import FieldError, Metres, Options, Unit
from rtctl.jit.record import memory_of
from rtctl.kernels.signals.records import MAX_TERMS, Shape, Signal, Term
from rtctl.units.quantities import Delay

Repeat = Annotated[float, Field(ge=1e-7), Unit("s")] | None


def as_list(value: object) -> Sequence[object]:
    """Lets a key take a single value in place of a list of one."""
    return value if isinstance(value, list | tuple) else [value]


class SignalOptions(Options):
    """The base of every signal's keys. A subclass describes its shape, before fade and offset."""

    fade_in: Delay = 0.0

    def term(self, signal: Signal, duration: float) -> Term:
        """Returns the record for the tick, for an experiment of `duration` seconds.

        It may add to the lines, legs and taps of the `signal` that it will be part of.
        """
        raise NotImplementedError

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        """Returns a lower and an upper bound of the shape."""
        raise NotImplementedError

    def initial_shape_value(self) -> float:
        """Returns the shape's value just before time 0."""
        return 0.0

    def frequencies_by_key(self) -> dict[str, float]:
        """Returns the frequencies in rad/s that must lie below the Nyquist frequency."""
        return {}

    @property
    def level(self) -> float:
        """The constant that is added to the shape."""
        return 0.0

    def extent(self, duration: float) -> tuple[float, float]:
        """Returns bounds of the whole signal, with its fade-in and its offset."""
        low, high = self.shape_bounds(duration)
        if self.fade_in:
            low = min(low, 0.0)
            high = max(high, 0.0)
        return self.level + low, self.level + high

    def resting_value(self) -> float:
        """Returns the value just before time 0, to which the approach brings an axis."""
        return self.level + (0.0 if self.fade_in else self.initial_shape_value())


class WithOffset(SignalOptions):
    """A signal with an `offset` key."""

    offset: Metres = 0.0

    @property
    def level(self) -> float:
        return self.offset


class Wave(WithOffset):
    """A signal that swings by its `amplitude` to either side of its offset."""

    amplitude: Metres

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        return -abs(self.amplitude), abs(self.amplitude)


def build_signal(terms: Sequence[SignalOptions], duration: float) -> Signal:
    """Returns the record of the sum of these terms. Raises `FieldError` if it has no room."""
    if len(terms) > MAX_TERMS:
        problem = f"adds up {len(terms)} signals, and the limit is {MAX_TERMS}"
        raise FieldError("", f"{problem}: use blocks, or a table")
    signal = Signal(count=len(terms))
    for index, options in enumerate(terms):
        term = options.term(signal, duration)
        term.offset = options.level
        term.fade_in = options.fade_in
        term.rest = options.resting_value()
        memory_of(signal)["terms"][0, index] = memory_of(term)[0]
    return signal


class RowRange(NamedTuple):
    """The lines or legs of a signal that belong to one term."""

    first: int
    length: int


def append_rows(signal: Signal, field: Literal["lines", "legs"], **columns: ArrayLike) -> RowRange:
    """Appends to the lines or legs, which all terms share. Each keyword is a field of a row.

    Raises `FieldError` if they do not fit.
    """
    rows = memory_of(signal)[field][0]
    if field == "legs":
        noun = "points"
        first = sum(term.count for term in signal.terms if term.shape == Shape.MOVE)
    else:
        noun = "sines"
        first = sum(term.count for term in signal.terms if term.shape != Shape.MOVE)
    count = np.broadcast(*columns.values()).size
    end = first + count
    if end > len(rows):
        raise FieldError("", f"has {end} {noun} in all, and the limit is {len(rows)}: give fewer")
    for name, values in columns.items():
        rows[name][first:end] = values
    return RowRange(first, count)
