"""What the keys of every signal have in common. `Metres` stand for the signal's own unit."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from rtctl.contract import FieldError, Metres, Options, Unit
from rtctl.jit.record import memory_of
from rtctl.kernels.signals.records import MOST_TERMS, Shape, Signal, Term
from rtctl.units.quantities import Delay

Repeat = Annotated[float, Field(ge=1e-7), Unit("s")] | None


class SignalOptions(Options):
    """A subclass describes its shape, before the fade and the offset."""

    fade_in: Delay = 0.0

    def term(self, signal: Signal, duration: float) -> Term:
        """It may add to the lines, legs and taps of the `signal` that it is part of."""
        raise NotImplementedError

    def swing(self, duration: float) -> tuple[float, float]:
        """Bounds of the shape."""
        raise NotImplementedError

    def beginning(self) -> float:
        """The shape just before time 0."""
        return 0.0

    def frequencies_by_key(self) -> dict[str, float]:
        return {}

    @property
    def level(self) -> float:
        return 0.0

    def extent(self, duration: float) -> tuple[float, float]:
        low, high = self.swing(duration)
        if self.fade_in:
            low, high = min(low, 0.0), max(high, 0.0)
        return self.level + low, self.level + high

    def resting_value(self) -> float:
        """Where the approach brings an axis."""
        return self.level + (0.0 if self.fade_in else self.beginning())


class WithOffset(SignalOptions):
    offset: Metres = 0.0

    @property
    def level(self) -> float:
        return self.offset


class Wave(WithOffset):
    amplitude: Metres

    def swing(self, duration: float) -> tuple[float, float]:
        return -abs(self.amplitude), abs(self.amplitude)


def signal_of(terms: Sequence[SignalOptions], duration: float) -> Signal:
    if len(terms) > MOST_TERMS:
        raise FieldError(
            "",
            f"adds up {len(terms)} signals, and the limit is {MOST_TERMS}: use blocks, or a table",
        )
    signal = Signal(count=len(terms))
    for index, options in enumerate(terms):
        term = options.term(signal, duration)
        term.offset, term.fade_in, term.rest = (
            options.level,
            options.fade_in,
            options.resting_value(),
        )
        memory_of(signal)["terms"][0, index] = memory_of(term)[0]
    return signal


def append(signal: Signal, field: str, **columns: ArrayLike) -> dict[str, Any]:
    """Adds to its lines or legs, which all terms share. Gives the `first` and `count` of the term that owns them."""
    rows = memory_of(signal)[field][0]
    owners = [term for term in signal.terms if (term.shape == Shape.MOVE) == (field == "legs")]
    first, count = sum(term.count for term in owners), np.broadcast(*columns.values()).size
    if first + count > len(rows):
        things = "sines" if field == "lines" else "points"
        raise FieldError(
            "", f"has {first + count} {things} in all, and the limit is {len(rows)}: give fewer"
        )
    for name, values in columns.items():
        rows[name][first : first + count] = values
    return {"first": first, "count": count}
