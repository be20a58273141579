"""A reference, a disturbance or a feed-forward as an experiment file gives it: one signal, or a list to add up."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtctl.config.document import Document
from rtctl.config.trajectories import with_rows
from rtctl.config.validation import choose, keys_under, typed_section, validate
from rtctl.kernels.signals import SIGNALS
from rtctl.kernels.signals.records import table_key
from rtctl.kernels.signals.table import Tabulated
from rtctl.model.kernel_choice import Matrix
from rtctl.model.keys import Key
from rtctl.model.signal_choice import Part, SignalChoice
from rtctl.units.quantities import (
    AxisUnits,
    check_one_meaning,
    in_units,
    means_no_limit,
    parse_quantity,
)


def read_signal(
    document: Document,
    key: Key,
    unit: str,
    rate: float,
    duration: float,
    role: str,
    kept: Mapping[str, Matrix],
    default: Any = 0.0,
) -> SignalChoice:
    """`kept` are the tables that stand in for files, by `role` and name."""
    data, feeds_forward = (
        keys_under(document, key[:-1]).get(str(key[-1]), default),
        key[-1] == "feedforward",
    )
    if isinstance(data, np.ndarray):
        raise document.error(key, 'is an array: give it as {"type": "table", "values": array}')
    if feeds_forward and (data is None or data == [] or means_no_limit(data)):
        return SignalChoice()
    if data == []:
        raise document.error(key, "is an empty list: give a signal, or a number")
    entries = (
        {(*key, index): each for index, each in enumerate(data)}
        if isinstance(data, list)
        else {key: data}
    )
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
                kept_rows = kept.get(f"{role}.{table}")
                options, tables[table] = with_rows(
                    options, unit, 1 / rate, duration, document, own, kept_rows
                )
            parts.append(Part(name, options))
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
    return entry == {"type": "model"} or (
        isinstance(entry, str) and entry.strip().lower() == "model"
    )


def _typed(
    entry: Any, document: Document, key: Key, feeds_forward: bool
) -> tuple[str, dict[str, Any]]:
    if isinstance(entry, dict):
        written, keys = typed_section(entry, document, key)
        return choose(written, SIGNALS, document, key), keys
    try:
        return "constant", {"value": parse_quantity(entry, "m")}
    except ValueError as error:
        raise document.error(key, f"{error}{'; or write model' if feeds_forward else ''}") from None
