"""Sections whose keys are names that the user gives, and sections that are defaults for others."""

import re
from collections.abc import Mapping
from typing import Any

from rtctl.config.document import Document
from rtctl.log.layout import RUN_SIGNALS
from rtctl.model.keys import Key

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,31}")
_RESERVED = (*RUN_SIGNALS, "blocks", "inputs", "outputs", "none")


def keys_under(document: Document, key: Key) -> dict[str, Any]:
    """Empty if the section is, or is not there."""
    section: Any = document.data
    for depth, part in enumerate(key):
        section = section.get(part)
        if section is None:
            return {}
        if not isinstance(section, dict):
            raise document.error(
                key[: depth + 1], 'needs keys under it: write it like "{key: value}"'
            )
    return dict(section)


def named_parts(document: Document, section: str, most: int) -> dict[str, Any]:
    """The axes, channels or blocks of a file. Their names become those of signals."""
    parts = keys_under(document, (section,))
    if len(parts) > most:
        raise document.error(
            (section,), f"has {len(parts)} entries, and the limit is {most}: remove some"
        )
    for name in parts:
        if not _NAME.fullmatch(str(name)):
            mend = "use up to 32 of the letters a to z, digits and _, and begin with a letter"
            raise document.error((section, name), f"is not a name that a signal can have: {mend}")
        if name in _RESERVED:
            raise document.error(
                (section, name), "is a name that rtctl uses itself: choose another"
            )
    return parts


def laid_over(defaults: Mapping[str, Any], document: Document, at: Key, own: Key) -> dict[str, Any]:
    """The keys under `own`, and for the rest the `defaults`, which stand under `at`. Errors go to where each stands."""
    keys = keys_under(document, own)
    inherited = {(*at, name) for name in defaults if name not in keys}
    if inherited:
        places = [
            (key, place)
            for key, place in document.places.items()
            if key[: len(at) + 1] in inherited
        ]
        document.places.update({(*own, *key[len(at) :]): place for key, place in places})
    for name, value in defaults.items():
        if name not in keys:
            keys[name] = value
        elif isinstance(value, dict) and isinstance(keys[name], dict):
            keys[name] = laid_over(value, document, (*at, name), (*own, name))
    return keys
