"""Writes and reads a log's `/summary`, which spares a listing from reading the signals."""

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

# A user may edit these attributes of a log, so the summary holds no second copy of them.
_EDITABLE_ATTRIBUTES = ("name", "status", "stop_reason", "driver", "started", "note")


def store_summary(log: LogWriter) -> None:
    """Adds the summary to a log whose header is final. Raises `OSError` if flushing fails."""
    log.flush()
    with suppress(Exception):  # the log is complete without it, and must not be lost over it
        summary = summarise(Result(log.header, log.signals(), log.path)).as_json()
        for key in ("log", *_EDITABLE_ATTRIBUTES):
            del summary[key]
        log.add_summary(json.dumps(summary).encode())


def read_stored_summary(path: Path) -> ListedLog | None:
    """Returns a listing's row from `/summary`, or None if the log has no usable one.

    A summary by another version of rtctl is not used, since a metric may have been corrected.
    """
    with suppress(InputError, ValueError, TypeError, KeyError, RecursionError):
        stored = read_summary(path, ("rtctl_version", *_EDITABLE_ATTRIBUTES))
        if stored.attributes.get("rtctl_version") != __version__:
            return None
        editable = {name: stored.attributes.get(name) for name in _EDITABLE_ATTRIBUTES}
        keys = json.loads(stored.summary_json) | editable | {"log": str(path)}
        summary = RunSummary.from_json(keys)
        if summary.span is None:
            return ListedLog(summary, flat_settings(stored.experiment, stored.rig))
    return None
