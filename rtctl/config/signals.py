"""Reads a `reference`, `disturbance` or `feedforward`: one signal, or a list to add up."""

from collections.abc import Mapping

import numpy as np

from rtctl.config.document import Document
from rtctl.config.trajectories import with_rows
from rtctl.config.validation import choose, keys_under, typed_section, validate
from rtctl.kernels.signals import SIGNALS
from rtctl.kernels.signals.records import table_key
from rtctl.kernels.signals.table import TableSignal
from rtctl.model.kernel_choice import Matrix
from rtctl.model.keys import Key
from rtctl.model.mistakes import Mistake, cause_of
from rtctl.model.signal_choice import Part, SignalChoice
from rtctl.units.quantities import (
    AxisUnits,
    in_units,
    means_no_limit,
    parse_quantity,
    refuse_mixed_units,
)


def read_signal(
    document: Document,
    key: Key,
    unit: str,
    rate: float,
    duration: float,
    role: str,
    stored_tables: Mapping[str, Matrix],
    default: object = 0.0,
) -> SignalChoice:
    """Reads the signal at `key`, whose values are in `unit`.

    `stored_tables` stand in for files, by `role` and name. `default` is the value if the file
    leaves the signal out.
    """
    data = keys_under(document, key[:-1]).get(str(key[-1]), default)
    is_feedforward = key[-1] == "feedforward"
    if isinstance(data, np.ndarray):
        problem = 'is an array: give it as {"type": "table", "values": array}'
        raise document.error(key, problem, Mistake.WRONG_SHAPE)
    if is_feedforward and (data is None or data == [] or means_no_limit(data)):
        return SignalChoice()
    if data == []:
        problem = "is an empty list: give a signal, or a number"
        raise document.error(key, problem, Mistake.WRONG_SHAPE)

    parts: list[Part] = []
    model_index = None
    tables = {}
    with in_units(AxisUnits(position=unit)):  # The signals' options declare their values in "m".
        terms = {key: data}
        if isinstance(data, list):
            _check_list(data, document, key)
            terms = {(*key, index): term for index, term in enumerate(data)}
        for term_key, term in terms.items():
            if is_feedforward and _means_model(term):
                if model_index is not None:
                    raise document.error(term_key, "has the model twice: keep one")
                model_index = len(parts)
                continue
            name, keys = _type_and_keys(term, document, term_key, is_feedforward)
            if name == "constant" and term_key in document.begun:
                keys = {"value": default or 0.0} | keys
            options = validate(SIGNALS[name], keys, document, term_key)
            if isinstance(options, TableSignal):
                table_name = table_key(len(parts))
                stored = stored_tables.get(f"{role}.{table_name}")
                options, tables[table_name] = with_rows(
                    options, unit, 1 / rate, duration, document, term_key, stored
                )
            parts.append(Part(name, options))
    return SignalChoice(tuple(parts), model_index, isinstance(data, list), tables)


def _check_list(data: list[object], document: Document, key: Key) -> None:
    """Refuses a list of bare numbers, whose author more likely means a path than a sum."""
    if len(data) > 1 and not any(isinstance(entry, dict) or _means_model(entry) for entry in data):
        hint = (
            'for a path through them write "{type: move, points: [...], ...}", '
            'or "{type: table, values: [...]}"'
        )
        problem = f"is a list of numbers, which would be added up: {hint}"
        raise document.error(key, problem, Mistake.WRONG_SHAPE)
    try:
        refuse_mixed_units([entry for entry in data if not isinstance(entry, dict)], "m")
    except ValueError as error:
        raise document.error_from(key, error) from None


def _means_model(entry: object) -> bool:
    """Returns whether a term asks for the feed-forward from the plant's model."""
    if isinstance(entry, str):
        return entry.strip().lower() == "model"
    return entry == {"type": "model"}


def _type_and_keys(
    entry: object, document: Document, key: Key, is_feedforward: bool
) -> tuple[str, dict[str, object]]:
    """Returns a term's type and options. A bare quantity is a constant."""
    if isinstance(entry, dict):
        written, keys = typed_section(entry, document, key)
        return choose(written, SIGNALS, document, key), keys
    try:
        return "constant", {"value": parse_quantity(entry, "m")}
    except ValueError as error:
        hint = "; or write model" if is_feedforward else ""
        raise document.error(key, f"{error}{hint}", cause_of(error)) from None
