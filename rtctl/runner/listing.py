"""Summarises many logs at once, and finds the settings in which they differ, for `rtctl show`.

Reading a log's signals is slow, so each row comes from the first of these that can supply it:

1. the cache, if the same file was listed before;
2. the summary that the run stored in its log, if the log is known to be intact;
3. the signals themselves, read in worker processes if there are many logs.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rtctl.analysis.run_summary import DAMAGED, UNREADABLE, ListedLog, RunSummary, UnreadLog
from rtctl.config.settings import flat_settings
from rtctl.errors import InputError
from rtctl.jit.cache import mark_used, read_cached, write_cached
from rtctl.log.integrity import DamagedLog
from rtctl.log.reader import find_damages
from rtctl.runner.engine.integrity_cache import cache_integrity, cache_path, is_known_intact
from rtctl.runner.engine.result import Result, open_log, summarise, unfinished_notice
from rtctl.runner.engine.stored_summary import read_stored_summary
from rtctl.runner.worker_pool import local_worker_pool
from rtctl.system.scheduling import usable_cores

Span = tuple[float, float] | None  # start and end in s, or None for the whole experiment phase

_LOGS_PER_JOB = 10  # sent to a worker at a time (empirical)
_LOGS_PER_WORKER = 100  # it takes this many to repay starting a process (empirical)
_LOG_SUFFIXES = (".h5", ".hdf5")


def find_logs(folder: Path) -> list[Path]:
    """Returns the HDF5 files in a folder, sorted by name. Raises `InputError` if there is none."""
    try:
        candidates = [path for path in folder.iterdir() if path.suffix.lower() in _LOG_SUFFIXES]
        logs = sorted(path for path in candidates if not path.is_dir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    if not logs:
        raise InputError(f"{folder}: holds no logs: name a folder with .h5 files, such as runs")
    return logs


def list_logs(logs: Sequence[Path], span: Span) -> list[ListedLog]:
    """Returns a row for each log, with metrics over `span`. An unreadable log gets a row too."""
    rows = {}
    unread = []
    for path in dict.fromkeys(logs):
        row = _row_without_signals(path, span)
        if row is None:
            unread.append(path)
        else:
            rows[path] = row

    starts = range(0, len(unread), _LOGS_PER_JOB)
    jobs = [unread[start : start + _LOGS_PER_JOB] for start in starts]
    workers = min(usable_cores(), len(unread) // _LOGS_PER_WORKER + 1)
    with local_worker_pool(workers, __name__) as pool:
        labelled_jobs = [(paths, paths) for paths in jobs]  # each result returns with its label
        for paths, job_rows in pool.map_unordered(partial(_read_rows, span), labelled_jobs):
            rows.update(zip(paths, job_rows, strict=True))
    return [rows[path] for path in logs]


def keep_differing_settings(rows: Sequence[ListedLog]) -> list[ListedLog]:
    """Returns the rows with only the settings that differ among comparable runs.

    A section that a run lacks, and a comparable run has, is shown as "none".
    """
    reduced_rows = list(rows)
    for group in _group_comparable_runs(rows):
        keys = _differing_keys([rows[index] for index in group])
        for index in group:
            settings = rows[index].settings
            absent_sections = sorted(_sections(keys) - _sections(settings))
            differing = dict.fromkeys(absent_sections, "none")
            differing |= {key: value for key, value in settings.items() if key in keys}
            reduced_rows[index] = replace(rows[index], settings=differing)
    return reduced_rows


def verify_log(log: Result) -> Result:
    """Reads every signal, and returns `log` if it is intact. Raises `DamagedLog` otherwise."""
    assert log.path is not None
    damages = find_damages(log)
    cache_integrity(log.path, not damages)
    if damages:
        raise DamagedLog(log.path, damages[0])
    return log


@dataclass
class _Group:
    """Runs that are comparable, directly or through other runs."""

    traits: set[object]  # the names of its runs, and the sets of keys that they have
    indices: list[int]


def _group_comparable_runs(rows: Sequence[ListedLog]) -> list[list[int]]:
    """Groups the rows' indices. Two runs are comparable if they share their name or their keys."""
    groups: list[_Group] = []
    for index, row in enumerate(rows):
        name = row.summary.name if row.summary else None
        merged = _Group({name, frozenset(row.settings)}, [index])
        related = [group for group in groups if group.traits & merged.traits]
        for group in related:
            groups.remove(group)
            merged.traits |= group.traits
            merged.indices += group.indices
        groups.append(merged)
    return [group.indices for group in groups]


def _differing_keys(rows: Sequence[ListedLog]) -> set[str]:
    """Returns the keys that some of the rows lack, or that have more than one value."""
    values_by_key = defaultdict(list)
    for row in rows:
        for key, value in row.settings.items():
            values_by_key[key].append(value)
    return {
        key
        for key, values in values_by_key.items()
        if len(values) < len(rows) or len(set(values)) > 1
    }


def _sections(keys: Iterable[str]) -> set[str]:
    return {key.partition(".")[0] for key in keys}


def _row_without_signals(path: Path, span: Span) -> ListedLog | None:
    """Returns the row from the cache or from the stored summary, or None if neither serves."""
    with suppress(InputError, OSError, ValueError, TypeError, KeyError):
        if unfinished_notice(path) or not is_known_intact(path):
            return None
        cache_file = cache_path(path, span)
        cached_text = read_cached(cache_file)
        if cached_text:
            mark_used(cache_file.parent)
            cached = json.loads(cached_text)
            summary = RunSummary.from_json(cached | {"log": str(path)})
            return ListedLog(summary, cached["settings"])
        if span is None:
            row = read_stored_summary(path)
            if row is not None:
                _cache_row(cache_file, row)
            return row
    return None


def _read_rows(span: Span, logs: Sequence[Path]) -> list[ListedLog]:
    return [_read_row(path, span) for path in logs]


def _read_row(path: Path, span: Span) -> ListedLog:
    try:
        notice = unfinished_notice(path)
        if notice:
            raise InputError(notice)
        cache_file = cache_path(path, span)  # before reading, in case the file changes meanwhile
        log = open_log(path)
        if not is_known_intact(path):
            verify_log(log)
            row = _row_without_signals(path, span)
            if row is not None:
                return row
        summary = summarise(log, span, may_be_empty=True)
        first_revision = log.header.revisions[0]
        row = ListedLog(summary, flat_settings(first_revision.experiment, first_revision.rig))
    except OSError as error:
        return ListedLog(UnreadLog(str(path), UNREADABLE, str(error.strerror)))
    except InputError as error:
        status = DAMAGED if isinstance(error, DamagedLog) else UNREADABLE
        return ListedLog(UnreadLog(str(path), status, str(error).removeprefix(f"{path}: ")))
    _cache_row(cache_file, row)
    return row


def _cache_row(cache_file: Path, row: ListedLog) -> None:
    write_cached(cache_file, json.dumps(row.as_json()).encode())
