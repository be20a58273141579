"""Reads a rig's `plant: {type: ...}`."""

from collections.abc import Mapping
from typing import Any

from rtctl.config.document import Document
from rtctl.config.user_kernels import find_source, split_type
from rtctl.config.user_plant import read_user_plant
from rtctl.config.validation import choose, typed_section, validate
from rtctl.contract.dynamics import SharedPlant
from rtctl.model.keys import Key
from rtctl.model.linear_plant import LinearPlant, LinearPlantOptions
from rtctl.model.user_code import UserFile
from rtctl.units.quantities import AxisUnits, in_units


def read_plant(
    data: dict[str, Any], document: Document, key: Key, sources: Mapping[str, UserFile]
) -> SharedPlant:
    """Mistakes are blamed on `key`. A user's file is `sources["plant"]`, if that is there."""
    written, keys = typed_section(data, document, key)
    with in_units(AxisUnits()):  # it belongs to no one axis, so its units mean what they say
        if own := split_type(written):
            source = find_source(own[0], document, key, "plant", sources)
            return read_user_plant(written, source, own[1], keys, document, key)
        choose(written, ("linear", "FILE.py:NAME"), document, key)
        return LinearPlant(validate(LinearPlantOptions, keys, document, key))


def changed_keys(model: Any, changes: Any, document: Document, key: Key) -> Any:
    """A plant's resolved keys with those of `true_plant`, which may name one state, mode or element of a matrix."""
    if not isinstance(changes, dict) or not isinstance(model, dict | list | tuple):
        return changes
    if isinstance(model, dict):
        return model | {
            name: changed_keys(model.get(name), new, document, (*key, name))
            for name, new in changes.items()
        }
    items = list(model)
    for index, new in changes.items():
        if str(index) not in map(str, range(len(items))):
            raise document.error(
                key, f"is a list: give it whole, or use an index below {len(items)}"
            )
        items[int(index)] = changed_keys(items[int(index)], new, document, (*key, index))
    return items
