"""Rebuilds the log of a killed run from its journal and its ring."""

import os
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rtctl.errors import UNSAFE, InputError
from rtctl.log.drafts import removed_if_killed
from rtctl.log.hdf5 import open_hdf5
from rtctl.log.journal import frames, journal_path, read_notes
from rtctl.log.layout import Layout, qualified
from rtctl.log.model import BATCH, FORMAT, Header, row_dtype
from rtctl.log.reader import read_log, refuse_if_locked
from rtctl.log.writer import LogWriter
from rtctl.paths import fitting_name, usable
from rtctl.realtime.ring import rows_between
from rtctl.runner.engine.ending import STILL_DRIVEN, Ending, conclude, ending_of, left_unsafe
from rtctl.runner.engine.header import iso_time
from rtctl.runner.engine.result import Result, being_written, open_log
from rtctl.runner.paced.shared import SharedRun
from rtctl.system import linux as system

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def recover(path: Path) -> Result:
    """The old file is replaced only by a whole new one, so this can itself be killed and run again.

    If another file has taken the log's name, it stays, and the result's `path` says where the run has gone.
    """
    if not usable(path).name or not journal_path(path).is_file():
        log = open_log(path)
        if log.status == "incomplete" and not any(event.kind == "end" for event in log.events):
            mend = (
                f"put {journal_path(path).name} beside it"
                if log.header.attributes["paced"]
                else "run it again"
            )
            raise InputError(f"{path}: is incomplete, but has no journal to recover from: {mend}")
        return log
    if being_written(path):
        raise InputError(f"{path}: is still being written: wait for its run to end")
    draft = path.with_name(fitting_name(f".{path.name}", ".recovering"))
    try:
        with removed_if_killed(draft), journal_path(path).open("rb") as journal:
            notes = read_notes(journal)
            if notes is None:
                raise InputError(
                    f"{path}: its run was killed before the first tick: delete it and its journal"
                )
            header, ring_path = notes
            ring = _ring(ring_path)
            draft.write_bytes(b"")
            _rebuild(draft, header, _rows(journal, header, ring), ring)
            with draft.open("rb") as file:
                os.fsync(file.fileno())
            target = _free_name(path) if _is_another_file(path, header) else path
            if _sound_rows(target) <= _sound_rows(
                draft
            ):  # a journal cut short must not cost the log its rows
                draft.replace(target)
        journal_path(path).unlink()
        if ring is not None:
            ring.path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be rebuilt ({error.strerror}): mend that and try again"
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{journal_path(path)}: is damaged ({error}): use another copy of it"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return open_log(target)


def _is_another_file(path: Path, header: Header) -> bool:
    """Whether `path` is not the journal's run. That run's own log may lack its start, or be ruined."""
    try:
        with open_hdf5(path) as file:
            attributes = dict(file.attrs)
    except (OSError, KeyError, RuntimeError) as error:
        refuse_if_locked(path, error)
        return _begins_as_another_format(path)
    other_start = attributes.get("started") not in (None, header.attributes.get("started"))
    return attributes.get("format") != FORMAT or other_start or "replay_of" in attributes


def _begins_as_another_format(path: Path) -> bool:
    """A log that was cut short begins with HDF5's signature, or with zeros that never reached the disk."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(len(_HDF5_SIGNATURE))
    return any(head) and not _HDF5_SIGNATURE.startswith(head)


def _free_name(path: Path) -> Path:
    names = (
        path.with_name(fitting_name(path.stem, f"_recovered{n if n > 1 else ''}{path.suffix}"))
        for n in count(1)
    )
    return next(name for name in names if not name.exists() and not journal_path(name).exists())


def _sound_rows(path: Path) -> int:
    """0 unless all of the log can be read."""
    try:
        signals = read_log(path).signals
        return sum(len(batch["tick"]) for batch in signals.batches(*signals))
    except InputError:
        return 0


def _ring(path: Path) -> SharedRun | None:
    """None after a restart of the PC. Waits for a loop that is still parking."""
    if not path.match("rtctl-*.ring") or not path.is_file():
        return None
    ring = SharedRun.look_at(path)
    patience = time.monotonic() + 15 + ring.facts["reserve"] / ring.facts["rate"]
    while system.in_use(path):
        if time.monotonic() > patience:
            raise InputError(
                f"{ring.facts['log']}: its loop is still there: end the process `rtctl.runner.paced.loop_process`"
            )
        time.sleep(0.02)
    return ring


def _rows(journal: BinaryIO, header: Header, ring: SharedRun | None) -> Iterator[NDArray[Any]]:
    row, journalled = row_dtype(header.columns), 0
    waiting: list[bytes] = []
    for kind, payload in frames(journal):
        if kind == b"R":
            waiting.append(payload)
            journalled += len(payload) // row.itemsize
        if sum(map(len, waiting)) >= BATCH * row.itemsize:
            yield np.frombuffer(b"".join(waiting), row)
            waiting.clear()
    if waiting:
        yield np.frombuffer(b"".join(waiting), row)
    if ring is not None and journalled < ring.exchange.written:
        if journalled < ring.exchange.consumed:
            raise ValueError("rows that had left the ring are missing")
        yield rows_between(ring.rows, journalled, ring.exchange.written)


def _rebuild(
    draft: Path, header: Header, batches: Iterator[NDArray[Any]], ring: SharedRun | None
) -> None:
    if ring is not None and ring.exchange.written:
        header.attributes["started"] = iso_time(ring.exchange.started_ns)
    concluded = header.attributes.pop("concluded", False)
    with closing(LogWriter(draft, header)) as log:
        last = None
        for rows in batches:
            log.append(rows)
            last = rows[-1]
        ending = None if last is None else ending_of(last, header)
        if concluded:
            ending = Ending(
                header.attributes["status"], header.attributes["stop_reason"], left_unsafe(header)
            )
        elif ending is not None and (ring is None or not ring.exchange.safe):
            ending = Ending(
                "incomplete", f"{UNSAFE}. Before that: {ending.reason}", left_unsafe=True
            )
        elif ending is None:
            reason = "the run was killed before its first tick"
            if last is not None:
                outputs = _outputs(last, header.layout)
                reason = (
                    f"the run was killed, and {STILL_DRIVEN} {outputs}: use `rtctl safe --rig FILE`"
                )
            ending = Ending(
                "incomplete",
                reason + ("" if ring else "; its last moments went with the ring"),
                last is not None,
            )
        conclude(header, last, ending)


def _outputs(row: Any, layout: Layout) -> str:
    outputs = [
        (axis.name, qualified(axis.name, "output"), axis.output_unit) for axis in layout.axes
    ]
    outputs += [(name, name, unit) for name, unit in layout.outputs]
    return ", ".join(
        f"{row[signal]:.3f} {unit}".strip() + (name and f" on {name}")
        for name, signal, unit in outputs
    )
