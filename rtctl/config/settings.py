"""A log's experiment and rig as flat settings, for a listing to compare. Nothing is validated, and no file is read."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import yaml

_NO_SETTINGS = ("note", "expect")
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # every value stays text


def flat_settings(experiment: str, rig: str) -> dict[str, str]:
    """By dotted key. A text that cannot be read has none."""
    return _settings(experiment, "") | _settings(rig, "rig.")


@lru_cache(maxsize=64)
def _settings(text: str, prefix: str) -> dict[str, str]:
    with suppress(yaml.YAMLError, RecursionError, AttributeError):
        if not any(
            isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, _LOADER)
        ):  # rtctl writes none
            keys = {
                key: value
                for key, value in yaml.load(text, _LOADER).items()
                if key not in _NO_SETTINGS
            }
            return dict(_flat(keys, prefix))
    return {}


def _flat(value: object, prefix: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flat(part, f"{prefix}{key}.")
    else:
        yield prefix.removesuffix("."), str(value)
