"""Many logs at a glance: the summary of each, and the settings in which it differs from others of its kind."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from rtctl.analysis.run_summary import DAMAGED, UNREADABLE, ListedLog, RunSummary, UnreadLog
from rtctl.config.settings import flat_settings
from rtctl.errors import InputError
from rtctl.jit.cache import keep, kept, note_use
from rtctl.log.integrity import DamagedLog
from rtctl.log.reader import damages_in
from rtctl.runner.engine.result import Result, open_log, summarise, unfinished
from rtctl.runner.engine.stored_summary import stored_summary
from rtctl.runner.engine.whole_logs import known_whole, note_path, note_whole
from rtctl.runner.worker_pool import local_team
from rtctl.system.linux import usable_cores

Span = tuple[float, float] | None
_AT_ONCE = 10  # logs
_WORTH_A_PROCESS = 100  # logs
_SUFFIXES = (".h5", ".hdf5")


def logs_in(folder: Path) -> list[Path]:
    try:
        logs = sorted(
            path
            for path in folder.iterdir()
            if path.suffix.lower() in _SUFFIXES and not path.is_dir()
        )
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    if not logs:
        raise InputError(f"{folder}: holds no logs: name a folder with .h5 files, such as runs")
    return logs


def listing(logs: Sequence[Path], span: Span) -> list[ListedLog]:
    rows = {path: row for path in logs if (row := _at_hand(path, span))}
    unread = [path for path in dict.fromkeys(logs) if path not in rows]
    jobs = [unread[first : first + _AT_ONCE] for first in range(0, len(unread), _AT_ONCE)]
    with local_team(min(usable_cores(), len(unread) // _WORTH_A_PROCESS + 1), __name__) as team:
        for paths, read in team.each(partial(_read_all, span), zip(jobs, jobs, strict=True)):
            rows.update(zip(paths, read, strict=True))
    return [rows[path] for path in logs]


def with_differences(rows: Sequence[ListedLog]) -> list[ListedLog]:
    """Each keeps only the settings that differ within its kind."""
    differing = {}
    for kind in _kinds(rows):
        values = defaultdict(list)
        for number in kind:
            for key, value in rows[number].settings.items():
                values[key].append(value)
        keys = {key for key, seen in values.items() if len(seen) < len(kind) or len(set(seen)) > 1}
        for number in kind:
            settings = rows[number].settings
            lacking = dict.fromkeys(sorted(_sections(keys) - _sections(settings)), "none")
            differing[number] = lacking | {
                key: value for key, value in settings.items() if key in keys
            }
    return [replace(row, settings=differing[number]) for number, row in enumerate(rows)]


def _kinds(rows: Sequence[ListedLog]) -> list[list[int]]:
    """Runs are of one kind if they have the same name or the same keys, or are each of a kind with a third."""
    kinds: list[tuple[set[object], list[int]]] = []
    for number, row in enumerate(rows):
        marks: set[object] = {row.summary.name if row.summary else None, frozenset(row.settings)}
        numbers = [number]
        for kind in [kind for kind in kinds if kind[0] & marks]:
            kinds.remove(kind)
            marks |= kind[0]
            numbers += kind[1]
        kinds.append((marks, numbers))
    return [numbers for _, numbers in kinds]


def _sections(keys: Iterable[str]) -> set[str]:
    return {key.partition(".")[0] for key in keys}


def whole(log: Result) -> Result:
    """Reads every signal, and raises `DamagedLog` unless all are as the run wrote them."""
    assert log.path is not None
    damages = damages_in(log)
    note_whole(log.path, not damages)
    if damages:
        raise DamagedLog(log.path, damages[0])
    return log


def _at_hand(path: Path, span: Span) -> ListedLog | None:
    """Without reading its signals."""
    with suppress(InputError, OSError, ValueError, TypeError, KeyError):
        if unfinished(path) or not known_whole(path):
            return None
        place = note_path(path, span)
        if text := kept(place):
            note_use(place.parent)
            keys = json.loads(text)
            return ListedLog(RunSummary.from_json(keys | {"log": str(path)}), keys["settings"])
        if span is None and (stored := stored_summary(path)):
            keep(place, json.dumps(stored.as_json()).encode())
            return stored
    return None


def _read_all(span: Span, logs: Sequence[Path]) -> list[ListedLog]:
    return [_read(path, span) for path in logs]


def _read(path: Path, span: Span) -> ListedLog:
    try:
        if notice := unfinished(path):
            raise InputError(notice)
        place = note_path(path, span)
        log = open_log(path)
        if not known_whole(path):
            whole(log)
            if row := _at_hand(path, span):
                return row
        first = log.header.revisions[0]
        row = ListedLog(
            summarise(log, span, may_be_empty=True), flat_settings(first.experiment, first.rig)
        )
    except (InputError, OSError) as error:
        reason = (
            error.strerror if isinstance(error, OSError) else str(error).removeprefix(f"{path}: ")
        )
        status = DAMAGED if isinstance(error, DamagedLog) else UNREADABLE
        return ListedLog(UnreadLog(str(path), status, str(reason)))
    keep(place, json.dumps(row.as_json()).encode())
    return row
