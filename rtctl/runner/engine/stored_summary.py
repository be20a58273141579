"""The summary that a run leaves in its log, so that a listing need not read the signals."""

import json
from contextlib import suppress
from pathlib import Path

from rtctl._version import __version__
from rtctl.analysis.run_summary import ListedLog, RunSummary
from rtctl.config.settings import flat_settings
from rtctl.errors import InputError
from rtctl.log.reader import read_summary
from rtctl.log.writer import LogWriter
from rtctl.runner.engine.result import Result, summarise

# A user may edit these attributes of a log, so they are read from there.
_FROM_ATTRIBUTES = ("name", "status", "stop_reason", "driver", "started", "note")


def store_summary(log: LogWriter) -> None:
    """Once its header is final. Raises `OSError`."""
    log.flush()
    with suppress(Exception):  # a log is whole without it, and must not be lost over it
        keys = summarise(Result(log.header, log.signals(), log.path)).as_json()
        stored = {
            key: value for key, value in keys.items() if key not in ("log", *_FROM_ATTRIBUTES)
        }
        log.add_summary(json.dumps(stored).encode())


def stored_summary(path: Path) -> ListedLog | None:
    """Another version's is not taken, since a metric may have been corrected."""
    with suppress(InputError, ValueError, TypeError, KeyError, RecursionError):
        attributes, text, experiment, rig = read_summary(path, ("rtctl_version", *_FROM_ATTRIBUTES))
        keys = json.loads(text) | {key: attributes.get(key) for key in _FROM_ATTRIBUTES}
        summary = RunSummary.from_json(keys | {"log": str(path)})
        if attributes.get("rtctl_version") == __version__ and summary.span is None:
            return ListedLog(summary, flat_settings(experiment, rig))
    return None
