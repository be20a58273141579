"""A reference, a disturbance or a feed-forward: one signal, or the sum of several."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtctl.contract.table import bind
from rtctl.errors import FieldError
from rtctl.kernels.signals import SIGNALS
from rtctl.kernels.signals.evaluation import SignalExtremes, find_extremes
from rtctl.kernels.signals.options import SignalOptions, build_signal
from rtctl.kernels.signals.records import Source, table_key
from rtctl.kernels.signals.steps import Constant, Ramp, Step
from rtctl.kernels.signals.table import TableSignal
from rtctl.model.kernel_choice import STORED, ReadTable
from rtctl.model.keys import Key, under
from rtctl.model.mistakes import Mistake, ModelError

_MAX_SURVEYED_TICKS = 20_000_000  # bounds the time that loading a file takes


@dataclass(frozen=True)
class Part:
    """One term of a sum. `name` is its `type` in a file."""

    name: str
    options: SignalOptions


@dataclass(frozen=True)
class SignalChoice:
    """A sum of signals. A feed-forward may also have the term `model`."""

    parts: tuple[Part, ...] = ()
    model: int | None = None  # the place of `model` in a feed-forward's list
    listed: bool = False  # whether a file writes it as a list
    tables: Mapping[str, ReadTable] = field(default_factory=dict)

    @classmethod
    def of(cls, *signals: SignalOptions) -> "SignalChoice":
        """Returns the sum of signals, of which none may be a table."""
        names = {options_type: name for name, options_type in SIGNALS.items()}
        parts = tuple(Part(names[type(signal)], signal) for signal in signals)
        return cls(parts, listed=len(signals) > 1)

    @classmethod
    def constant(cls, value: float) -> "SignalChoice":
        return cls.of(Constant.model_construct(value=value))

    @classmethod
    def table(
        cls,
        values: ArrayLike,
        rate: float,
        interpolation: str,
        fade_in: float = 0.0,
        repeat: float | None = None,
    ) -> "SignalChoice":
        """Returns a signal that plays one of `values` in each tick. Raises `FieldError`."""
        rows = np.array(values, dtype=np.float64).reshape(-1, 1)
        if not np.isfinite(rows).all():
            raise FieldError("values", "are not all finite")
        options = TableSignal.model_construct(
            values=STORED, interpolation=interpolation, fade_in=fade_in, repeat=repeat
        )
        options = options.with_rows(rows, 1 / rate)
        tables = {table_key(0): ReadTable(None, options.matrix, [])}
        return cls((Part("table", options),), tables=tables)

    def plus(self, other: "SignalChoice") -> "SignalChoice":
        """Returns the sum of both. Only this one may have the term `model`."""
        assert other.model is None
        tables = dict(self.tables)
        for index in range(len(other.parts)):
            table = other.tables.get(table_key(index))
            if table:
                tables[table_key(len(self.parts) + index)] = table
        return SignalChoice(self.parts + other.parts, self.model, listed=True, tables=tables)

    def by_key(self, key: Key) -> dict[Key, SignalOptions]:
        """Returns each term by its key, if the whole signal stands at `key`."""
        if not self.listed:
            return {key: self.parts[0].options} if self.parts else {}
        indices = [index for index in range(len(self.parts) + 1) if index != self.model]
        return {
            (*key, index): part.options for index, part in zip(indices, self.parts, strict=False)
        }

    def check(self, rate: float, duration: float) -> None:
        """Raises `FieldError` if a term does not suit the rate or the duration."""
        for key, signal in self.by_key(()).items():
            with under(*key):
                check_signal(signal, rate, duration)
        self.source(duration)

    @property
    def options(self) -> SignalOptions | None:
        """The options of the only term, or None for a sum."""
        return self.parts[0].options if len(self.parts) == 1 else None

    def resolved(self) -> Any:
        written: list[Any] = [
            {"type": part.name} | part.options.model_dump(exclude_none=True) for part in self.parts
        ]
        if self.model is not None:
            written.insert(self.model, "model")
        return written if self.listed or not written else written[0]

    def resting_value(self) -> float:
        return sum(part.options.resting_value() for part in self.parts)

    def source(self, duration: float) -> Source:
        """Returns the record that the tick evaluates. Its tables are not yet bound."""
        source = Source(signal=build_signal([part.options for part in self.parts], duration))
        source.signal.model = float(self.model is not None)
        return source

    def extent(
        self, rate: float, duration: float, allowed: tuple[float, float]
    ) -> tuple[float, float]:
        """Returns bounds on the signal's lowest and highest value.

        The terms of a sum need not peak together. So where the sum of their bounds leaves the range
        `allowed`, the signal is played through for its true extent.
        """
        extents = [part.options.extent(duration) for part in self.parts]
        low = sum(extent[0] for extent in extents)
        high = sum(extent[1] for extent in extents)
        is_allowed = allowed[0] <= low and high <= allowed[1]
        if len(extents) < 2 or is_allowed or rate * duration > _MAX_SURVEYED_TICKS:
            return low, high
        source = self.source(duration)
        for table, part in zip(source.tables, self.parts, strict=False):
            if isinstance(part.options, TableSignal):
                bind(table, part.options.matrix)
        rest = self.resting_value()
        extremes = SignalExtremes(
            ticks=round(rate * duration), rate=rate, lowest=rest, highest=rest
        )
        find_extremes(source, extremes)
        return extremes.lowest, extremes.highest


FROM_THE_MODEL = SignalChoice(model=0)  # a file's `feedforward: model`


def check_signal(signal: SignalOptions, rate: float, duration: float) -> None:
    """Raises `FieldError` for a frequency that would alias, or a step after the end."""
    nyquist = math.pi * rate
    for name, omega in signal.frequencies_by_key().items():
        if omega >= nyquist:
            limit = f"{rate / 2:g} Hz ({nyquist:.0f} rad/s)"
            raise FieldError(name, f"is not below the Nyquist frequency, {limit}: lower it")
    if isinstance(signal, Step | Ramp) and signal.at >= duration:
        raise ModelError(
            "at", f"lies after the end: keep it below {duration:g} s", Mistake.AFTER_THE_END
        )
