"""Rebuilds the log of a killed run from its journal and its ring, for `rtctl recover`.

The journal has the header and the rows that had left the ring. The ring has the later rows, and
says whether the safe output was confirmed. The damaged log itself is not needed.
"""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from rtctl.errors import UNSAFE_MESSAGE, InputError
from rtctl.log.contents import BATCH_ROWS, FORMAT, Header, row_dtype
from rtctl.log.drafts import removed_if_killed
from rtctl.log.hdf5 import open_hdf5
from rtctl.log.journal import journal_path, open_journal, read_row_frames, read_run
from rtctl.log.layout import Layout, qualified_name
from rtctl.log.reader import read_log, refuse_if_locked
from rtctl.log.writer import LogWriter
from rtctl.paths import check_path, name_with_ending
from rtctl.realtime.ring import rows_between
from rtctl.runner.engine.ending import STILL_DRIVEN, Ending, ending_of, left_unsafe, store_ending
from rtctl.runner.engine.header import iso_time
from rtctl.runner.engine.result import Result, is_being_written, open_log
from rtctl.runner.paced.shared_run import SharedRun
from rtctl.system.files import flush_closed_file, move_over, remove_file
from rtctl.system.locks import in_use

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LOOP_EXIT_TIMEOUT = 15.0  # s for an orphaned loop to end, beyond its park; empirical
_POLL_INTERVAL = 0.02  # s


def recover(path: Path) -> Result:
    """Completes the log at `path`, and removes its journal and ring. Raises `InputError`.

    The old file is replaced only by a complete new one, so this can itself be killed and run
    again. If another file has taken the log's name, that stays, and the result's `path` says where
    the run has gone.
    """
    if not check_path(path).name or not journal_path(path).is_file():
        return _open_without_journal(path)
    if is_being_written(path):
        raise InputError(f"{path}: is still being written: wait for its run to end")
    draft = path.with_name(name_with_ending(f".{path.name}", ".recovering"))
    try:
        target = _rebuild_through(draft, path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be rebuilt ({error.strerror}): fix that and try again"
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{journal_path(path)}: is damaged ({error}): use another copy of it"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return open_log(target)


def _open_without_journal(path: Path) -> Result:
    """Returns a log that needs no recovery, and refuses one that does."""
    log = open_log(path)
    has_ending = any(event.kind == "end" for event in log.events)
    if log.status != "incomplete" or has_ending:
        return log
    remedy = "run it again"
    if log.header.attributes["paced"]:
        remedy = f"put {journal_path(path).name} beside it"
    raise InputError(f"{path}: is incomplete, but has no journal to recover from: {remedy}")


def _rebuild_through(draft: Path, path: Path) -> Path:
    """Writes the new log as `draft`, moves it into place, and returns where that is."""
    with removed_if_killed(draft), open_journal(path) as journal:
        run = read_run(journal)
        if run is None:
            raise InputError(
                f"{path}: its run was killed before the first tick: delete it and its journal"
            )
        ring = _open_ring_once_free(run.ring)
        draft.write_bytes(b"")
        _write_log(draft, run.header, _all_rows(journal, run.header, ring), ring)
        flush_closed_file(draft)
        target = path
        if _is_another_file(path, run.header):
            target = _unused_name(path)
        # A journal that was cut short must not cost the log its rows.
        if _count_readable_rows(target) <= _count_readable_rows(draft):
            move_over(draft, target)
    # The sources go last, so that a kill at any earlier point leaves them for another try.
    remove_file(journal_path(path))
    if ring is not None:
        ring.file.remove()
    return target


def _is_another_file(path: Path, header: Header) -> bool:
    """Returns whether `path` is not the journal's log, which may be ruined or lack its start."""
    try:
        with open_hdf5(path) as file:
            attributes = dict(file.attrs)
    except (OSError, KeyError, RuntimeError) as error:
        refuse_if_locked(path, error)
        return _begins_as_another_format(path)
    has_other_start = attributes.get("started") not in (None, header.attributes.get("started"))
    return attributes.get("format") != FORMAT or has_other_start or "replay_of" in attributes


def _begins_as_another_format(path: Path) -> bool:
    """Returns whether the file begins neither with HDF5's signature nor with zeros.

    A ruined log begins with zeros if its first block never reached the disk.
    """
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(len(_HDF5_SIGNATURE))
    return any(head) and not _HDF5_SIGNATURE.startswith(head)


def _unused_name(path: Path) -> Path:
    """Returns the first of NAME_recovered, NAME_recovered2, ... that no log or journal has."""
    candidate = path.with_name(name_with_ending(path.stem, f"_recovered{path.suffix}"))
    number = 1
    while candidate.exists() or journal_path(candidate).exists():
        number += 1
        candidate = path.with_name(name_with_ending(path.stem, f"_recovered{number}{path.suffix}"))
    return candidate


def _count_readable_rows(path: Path) -> int:
    """Returns the log's number of rows, or 0 unless every signal of it can be read."""
    try:
        signals = read_log(path).signals
        return sum(len(batch["tick"]) for batch in signals.batches(*signals))
    except InputError:
        return 0


def _open_ring_once_free(path: Path) -> SharedRun | None:
    """Waits for a loop that is still parking. Returns None if a restart has taken the ring."""
    # The path comes from the journal and will be deleted, so it must at least be a ring's.
    if not path.match("rtctl-*.ring") or not path.is_file():
        return None
    try:
        ring = SharedRun.attach(path)
    except FileNotFoundError:
        return None
    deadline = time.monotonic() + _LOOP_EXIT_TIMEOUT + ring.description.park_time
    while in_use(path):
        if time.monotonic() > deadline:
            raise InputError(
                f"{ring.description.log}: its loop is still there: "
                "end the process `rtctl.runner.paced.loop_process`"
            )
        time.sleep(_POLL_INTERVAL)
    return ring


def _all_rows(
    journal: BinaryIO, header: Header, ring: SharedRun | None
) -> Iterator[NDArray[np.void]]:
    """Yields the journal's rows in batches, and then the ring's later ones."""
    row_type = row_dtype(header.columns)
    journalled_rows = 0
    batch = bytearray()
    for payload in read_row_frames(journal):
        batch += payload
        journalled_rows += len(payload) // row_type.itemsize
        if len(batch) >= BATCH_ROWS * row_type.itemsize:
            yield np.frombuffer(batch, row_type)
            batch = bytearray()
    if batch:
        yield np.frombuffer(batch, row_type)
    if ring is not None and journalled_rows < ring.exchange.written:
        if journalled_rows < ring.exchange.consumed:
            raise ValueError("rows that had left the ring are missing")
        yield rows_between(ring.rows, journalled_rows, ring.exchange.written)


def _write_log(
    path: Path, header: Header, batches: Iterator[NDArray[np.void]], ring: SharedRun | None
) -> None:
    if ring is not None and ring.exchange.written:
        header.attributes["started"] = iso_time(ring.exchange.started_ns)
    has_journalled_ending = header.attributes.pop("concluded", False)
    with closing(LogWriter(path, header)) as log:
        last_row = None
        for rows in batches:
            log.append(rows)
            last_row = rows[-1]
        if has_journalled_ending:
            attributes = header.attributes
            ending = Ending(attributes["status"], attributes["stop_reason"], left_unsafe(header))
        else:
            ending = _infer_ending(last_row, header, ring)
        store_ending(header, last_row, ending)


def _infer_ending(last_row: np.void | None, header: Header, ring: SharedRun | None) -> Ending:
    """Returns how a run ended whose supervisor was killed before it could say."""
    lost_rows = "" if ring else "; its last moments went with the ring"
    if last_row is None:
        reason = f"the run was killed before its first tick{lost_rows}"
        return Ending("incomplete", reason, left_unsafe=False)
    ending = ending_of(last_row, header)
    if ending is None:
        outputs = _describe_outputs(last_row, header.layout)
        reason = f"the run was killed, and {STILL_DRIVEN} {outputs}: use `rtctl safe --rig FILE`"
        return Ending("incomplete", reason + lost_rows, left_unsafe=True)
    # A last row shows that the safe output was asked for. Only the ring shows that it arrived.
    if ring is None or not ring.exchange.safe:
        return Ending(
            "incomplete", f"{UNSAFE_MESSAGE}. Before that: {ending.reason}", left_unsafe=True
        )
    return ending


def _describe_outputs(row: np.void, layout: Layout) -> str:
    """Returns text such as "1.610 V on lift, 0.500 V on valve"."""

    def describe(name: str, signal: str, unit: str) -> str:
        value = f"{row[signal]:.3f} {unit}".strip()
        return f"{value} on {name}" if name else value

    parts = [
        describe(axis.name, qualified_name(axis.name, "output"), axis.output_unit)
        for axis in layout.axes
    ]
    parts += [describe(name, name, unit) for name, unit in layout.outputs]
    return ", ".join(parts)
