"""Flattens the experiment and rig texts of a log, so that a listing can compare runs.

Nothing is validated, and no file is read.
"""

from collections.abc import Iterator
from functools import lru_cache

import yaml

_IGNORED_KEYS = ("note", "expect")
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # every value stays text


def flat_settings(experiment: str, rig: str) -> dict[str, str]:
    """Returns every value as text, by its dotted key. An unreadable text gives none."""
    return _settings(experiment, "") | _settings(rig, "rig.")


@lru_cache(maxsize=64)
def _settings(text: str, prefix: str) -> dict[str, str]:
    try:
        # rtctl writes no aliases, and expanding them could take any amount of memory.
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, _LOADER)):
            return {}
        data = yaml.load(text, _LOADER)
        if not isinstance(data, dict):
            return {}
        settings = {key: value for key, value in data.items() if key not in _IGNORED_KEYS}
        return dict(_flatten(settings, prefix))
    except (yaml.YAMLError, RecursionError):
        return {}


def _flatten(value: object, prefix: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, list):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(item, f"{prefix}{key}.")
    else:
        yield prefix.removesuffix("."), str(value)
