"""Reads a rig's `plant: {type: ...}`."""

from collections.abc import Mapping
from typing import Any

from rtctl.config.document import Document, Key
from rtctl.config.linear_plant import LinearOptions, LinearPlant
from rtctl.config.user_kernels import Source, find_source, split_type
from rtctl.config.user_plant import read_user_plant
from rtctl.config.validation import choose, typed_section, validate
from rtctl.contract.dynamics import SharedPlant
from rtctl.contract.units import AxisUnits, in_units


def read_plant(data: dict[str, Any], document: Document, key: Key, sources: Mapping[str, Source]) -> SharedPlant:
    """Mistakes are blamed on `key`. A user's file is `sources["plant"]`, if that is there."""
    written, keys = typed_section(data, document, key)
    with in_units(AxisUnits()):  # it belongs to no one axis, so its units mean what they say
        if own := split_type(written):
            source = find_source(own[0], document, key, "plant", sources)
            return read_user_plant(written, source, own[1], keys, document, key)
        choose(written, ("linear", "FILE.py:NAME"), document, key)
        return LinearPlant(validate(LinearOptions, keys, document, key))
