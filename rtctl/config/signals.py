"""A reference, a disturbance or a feed-forward as an experiment file gives it: one signal, or a list to add up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtctl.config.document import Document, Key
from rtctl.config.sections import keys_under
from rtctl.config.tables import Matrix, ReadTable
from rtctl.config.trajectories import with_rows
from rtctl.config.validation import blamed_on, choose, typed_section, validate
from rtctl.contract.table import bind
from rtctl.contract.units import AxisUnits, check_one_meaning, in_units, means_no_limit, parse_quantity
from rtctl.kernels.signals import SIGNALS
from rtctl.kernels.signals.evaluation import Survey, survey
from rtctl.kernels.signals.options import SignalOptions, signal_of
from rtctl.kernels.signals.records import Source, table_key
from rtctl.kernels.signals.steps import Ramp, Step
from rtctl.kernels.signals.table import Tabulated

_MOST_SURVEYED = 20_000_000  # ticks


@dataclass(frozen=True)
class Part:
    name: str
    options: SignalOptions
    key: Key


@dataclass(frozen=True)
class SignalChoice:
    parts: tuple[Part, ...] = ()
    model: int | None = None  # the place of `model` in a feed-forward's list
    listed: bool = False
    tables: Mapping[str, ReadTable] = field(default_factory=dict)

    @property
    def options(self) -> SignalOptions | None:
        """None for a sum."""
        return self.parts[0].options if len(self.parts) == 1 else None

    def resolved(self) -> Any:
        written: list[Any] = [{"type": part.name} | part.options.model_dump(exclude_none=True) for part in self.parts]
        if self.model is not None:
            written.insert(self.model, "model")
        return written if self.listed or not written else written[0]

    def resting_value(self) -> float:
        return sum(part.options.resting_value() for part in self.parts)

    def source(self, duration: float) -> Source:
        """Its tables are not yet bound."""
        source = Source(signal=signal_of([part.options for part in self.parts], duration))
        source.signal.model = float(self.model is not None)
        return source

    def extent(self, rate: float, duration: float, allowed: tuple[float, float]) -> tuple[float, float]:
        """The terms of a sum need not peak together, so it is played through before it is found to be not `allowed`."""
        extents = [part.options.extent(duration) for part in self.parts]
        low, high = sum(low for low, _ in extents), sum(high for _, high in extents)
        if len(extents) < 2 or (allowed[0] <= low and high <= allowed[1]) or rate * duration > _MOST_SURVEYED:
            return low, high
        source, rest = self.source(duration), self.resting_value()
        for table, part in zip(source.tables, self.parts, strict=False):
            if isinstance(part.options, Tabulated):
                bind(table, part.options.matrix)
        survey(source, found := Survey(ticks=round(rate * duration), rate=rate, lowest=rest, highest=rest))
        return found.lowest, found.highest


def read_signal(
    document: Document, key: Key, unit: str, rate: float, role: str, kept: Mapping[str, Matrix], default: Any = 0.0
) -> SignalChoice:
    """`kept` are the tables that stand in for files, by `role` and name."""
    data, feeds_forward = keys_under(document, key[:-1]).get(str(key[-1]), default), key[-1] == "feedforward"
    if isinstance(data, np.ndarray):
        raise document.error(key, 'is an array: give it as {"type": "table", "values": array}')
    if feeds_forward and (data is None or data == [] or means_no_limit(data)):
        return SignalChoice()
    if data == []:
        raise document.error(key, "is an empty list: give a signal, or a number")
    entries = {(*key, index): each for index, each in enumerate(data)} if isinstance(data, list) else {key: data}
    parts: list[Part] = []
    model, tables = None, {}
    with in_units(AxisUnits(position=unit)):
        if isinstance(data, list):
            _check_list(data, document, key)
        for own, entry in entries.items():
            if feeds_forward and _means_model(entry):
                if model is not None:
                    raise document.error(own, "has the model twice: keep one")
                model = len(parts)
                continue
            name, keys = _typed(entry, document, own, feeds_forward)
            if name == "constant" and own in document.begun:
                keys = {"value": default or 0.0} | keys
            options = validate(SIGNALS[name], keys, document, own)
            if isinstance(options, Tabulated):
                table = table_key(len(parts))
                options, tables[table] = with_rows(options, unit, 1 / rate, document, own, kept.get(f"{role}.{table}"))
            parts.append(Part(name, options, own))
    return SignalChoice(tuple(parts), model, isinstance(data, list), tables)


def _check_list(data: list[Any], document: Document, key: Key) -> None:
    if len(data) > 1 and not any(isinstance(entry, dict) or _means_model(entry) for entry in data):
        mend = 'for a path through them write "{type: move, points: [...], ...}", or "{type: table, values: [...]}"'
        raise document.error(key, f"is a list of numbers, which would be added up: {mend}")
    try:
        check_one_meaning([entry for entry in data if not isinstance(entry, dict)], "m")
    except ValueError as error:
        raise document.error(key, str(error)) from None


def _means_model(entry: Any) -> bool:
    return entry == {"type": "model"} or (isinstance(entry, str) and entry.strip().lower() == "model")


def _typed(entry: Any, document: Document, key: Key, feeds_forward: bool) -> tuple[str, dict[str, Any]]:
    if isinstance(entry, dict):
        written, keys = typed_section(entry, document, key)
        return choose(written, SIGNALS, document, key), keys
    try:
        return "constant", {"value": parse_quantity(entry, "m")}
    except ValueError as error:
        raise document.error(key, f"{error}{'; or write model' if feeds_forward else ''}") from None


def check_signal(signal: SignalOptions, document: Document, key: Key, rate: float, duration: float) -> None:
    nyquist = math.pi * rate
    for name, omega in signal.frequencies_by_key().items():
        if omega >= nyquist:
            limit = f"{rate / 2:g} Hz ({nyquist:.0f} rad/s)"
            raise document.error((*key, name), f"is not below the Nyquist frequency, {limit}: lower it")
    if isinstance(signal, Step | Ramp) and signal.at >= duration:
        raise document.error((*key, "at"), f"lies after the end: keep it below {duration:g} s")


def check_choice(choice: SignalChoice, document: Document, key: Key, rate: float, duration: float) -> None:
    for part in choice.parts:
        check_signal(part.options, document, part.key, rate, duration)
    with blamed_on(document, *key):
        choice.source(duration)
