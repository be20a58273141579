"""Reads a rig's `plant: {type: ...}`."""

from collections.abc import Mapping
from typing import Any

from rtctl.config.document import Document, Key
from rtctl.config.user_kernels import Source
from rtctl.contract.dynamics import SharedPlant


def read_plant(data: dict[str, Any], document: Document, key: Key, sources: Mapping[str, Source]) -> SharedPlant:
    """Mistakes are blamed on `key`. A user's file is `sources["plant"]`, if that is there."""
    raise document.error((*key, "type"), "is not known")
