"""The summary that a run leaves in its log, so that a listing need not read the signals."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from rtctl._version import __version__
from rtctl.errors import InputError
from rtctl.log.reader import read_summary
from rtctl.log.writer import LogWriter
from rtctl.runner.engine.result import FROM_ATTRIBUTES, Result, summarise


class _Listed(BaseModel, strict=True, defer_build=True):
    """What a listing relies on."""

    status: str
    stop_reason: str
    name: str
    simulated: bool
    span: None
    metrics: dict[str, float | None]
    units: dict[str, str]


def store_summary(log: LogWriter) -> None:
    """Once its header is final. Raises `OSError`."""
    log.flush()
    with suppress(Exception):  # a log is whole without it, and must not be lost over it
        summary = summarise(Result(log.header, log.signals(), log.path))
        own = {key: value for key, value in summary.items() if key not in ("log", *FROM_ATTRIBUTES)}
        log.add_summary(json.dumps(own).encode())


def stored_summary(path: Path) -> tuple[dict[str, Any], str, str] | None:
    """With the experiment and the rig. Another version's is not taken, since a metric may have been corrected."""
    with suppress(InputError, ValueError, TypeError, RecursionError):
        attributes, text, experiment, rig = read_summary(path, ("rtctl_version", *FROM_ATTRIBUTES))
        summary = json.loads(text) | {key: attributes.get(key) for key in FROM_ATTRIBUTES}
        listed = _Listed.model_validate(summary)
        if attributes.get("rtctl_version") == __version__ and listed.metrics.keys() == listed.units.keys():
            return summary | {"log": str(path)}, experiment, rig
    return None
