"""The shared memory of a paced run. As a whole it is called the run's ring.

It is a named file, so that its rows outlive both processes, for `rtctl recover`, and so that
`rtctl stop` and the scope can find it. It is locked for as long as either process holds it. In
order, it holds:

    the `Exchange`     counters and requests
    the `Lifeline`     tells the watchdog of the loop's death
    the description    a `RingDescription`, as JSON
    the mailbox        parameters on their way to the loop
    the rows           the ring buffer itself
    the outbox         a copy of the loop's state, on request
"""

import json
import os
import secrets
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rtctl.errors import RigError
from rtctl.jit.record import address_of
from rtctl.log.contents import Column, row_dtype
from rtctl.realtime.ring import Exchange
from rtctl.runner.engine.machine import Machine
from rtctl.stopping import DESCRIPTION, RING_SUFFIX, run_files
from rtctl.system.lifeline import Lifeline
from rtctl.system.locks import release_lock, take_lock
from rtctl.system.shared_memory import SharedFile, shared_path

_LIFELINE_OFFSET = 2048  # bytes
_MAILBOX_OFFSET = DESCRIPTION.stop
_SPARE_PARK_ROWS = 2
# How far the log's writer may fall behind before the loop parks: the lesser of these two.
_MAX_BACKLOG_TIME = 30.0  # s
_MAX_BACKLOG_BYTES = 32 << 20


@dataclass(frozen=True)
class RingDescription:
    """What another process needs to know to read a ring. `RunIdentity` reads some keys too."""

    name: str  # of the experiment
    log: str  # an absolute path
    supervisor: int  # a process id
    rate: float  # Hz
    layout: str  # the axes and channels, for `parse_layout`
    columns: list[Column]
    mailbox: int  # its size, in words
    capacity: int  # in rows
    reserve: int  # the rows that a park needs

    @property
    def park_time(self) -> float:
        """The time that a park takes, in seconds."""
        return self.reserve / self.rate

    def encode(self) -> bytes:
        return json.dumps(vars(self), separators=(",", ":")).encode()

    @classmethod
    def decode(cls, padded_json: bytes) -> Self:
        """Raises `ValueError` for a ring whose description has not been written yet."""
        keys = json.loads(padded_json.rstrip(b"\0"))
        keys["columns"] = [Column(*column) for column in keys["columns"]]
        return cls(**keys)


class SharedRun:
    """A ring, mapped into this process. The arrays are views of the shared memory."""

    def __init__(self, file: SharedFile, *, writable: bool) -> None:
        self.path = Path(file.path)
        self.file = file
        memory = file.map(writable=writable)
        self.description = RingDescription.decode(memory[DESCRIPTION.start : DESCRIPTION.stop])
        self.exchange = Exchange.over(memory)
        self.lifeline = Lifeline(address_of(self.exchange) + _LIFELINE_OFFSET)
        self.mailbox = np.frombuffer(memory, np.int64, self.description.mailbox, _MAILBOX_OFFSET)
        rows_offset = _MAILBOX_OFFSET + self.mailbox.nbytes
        self.rows: NDArray[np.void] = np.frombuffer(
            memory, row_dtype(self.description.columns), self.description.capacity, rows_offset
        )
        self.outbox = np.frombuffer(memory, np.int64, offset=rows_offset + self.rows.nbytes)

    @classmethod
    def create(cls, machine: Machine, name: str, log: Path) -> Self:
        """Creates and locks the ring of a new run. Raises `RigError` if it does not fit."""
        description = _describe_ring(machine, name, log)
        encoded = description.encode()
        if len(encoded) > len(DESCRIPTION):
            raise RigError(
                f"{name}: the names of its {len(machine.columns)} signals are too long "
                "for a paced run: shorten them"
            )
        path = Path(shared_path(secrets.token_hex(6) + RING_SUFFIX))
        rows_bytes = description.capacity * machine.row.itemsize
        size = _MAILBOX_OFFSET + machine.mailbox.nbytes + rows_bytes + machine.outbox.nbytes
        try:
            file = SharedFile.create(path, size)
        except OSError as error:
            raise RigError(
                f"{path.parent}: has no room for a ring of {size >> 20} MiB ({error.strerror}): "
                "`rtctl recover` the logs of killed runs, or enlarge it"
            ) from None
        # Others take a locked ring for a live run's, and read its description at once.
        file.write_at(DESCRIPTION.start, encoded)
        take_lock(file)
        shared = cls(file, writable=True)
        shared.lifeline.create()
        return shared

    @classmethod
    def attach(cls, path: Path, *, writable: bool = False) -> Self:
        """Maps another process's ring, without holding its lock. Raises `OSError`."""
        with closing(SharedFile.open(path, writable=writable)) as file:
            return cls(file, writable=writable)

    def plug_into(self, machine: Machine) -> None:
        """Makes the machine use this shared memory in place of its private memory."""
        machine.exchange = self.exchange
        machine.mailbox = self.mailbox
        machine.outbox = self.outbox
        machine.write_into(self.rows, reserve=self.description.reserve)

    @property
    def last_row(self) -> np.void | None:
        """A copy of the newest row, or None before the first tick."""
        written = self.exchange.written
        if not written:
            return None
        row: np.void = self.rows[(written - 1) % len(self.rows)].copy()
        return row

    def release(self, *, keep: bool) -> None:
        """Lets go of a ring that was created here. With `keep`, it stays for `rtctl recover`."""
        # The name goes before the lock, since an unlocked ring is taken for a killed run's.
        if not keep:
            self.file.remove()
        release_lock(self.file)
        self.file.close()


def _describe_ring(machine: Machine, name: str, log: Path) -> RingDescription:
    program = machine.program
    reserve = program.park_ticks + _SPARE_PARK_ROWS
    backlog_rows = min(
        int(_MAX_BACKLOG_TIME * program.rate), _MAX_BACKLOG_BYTES // machine.row.itemsize
    )
    return RingDescription(
        name=name,
        log=str(log.absolute()),
        supervisor=os.getpid(),
        rate=program.rate,
        layout=replace(program.layout, nodes=()).to_json(),
        columns=machine.columns,
        mailbox=len(machine.mailbox),
        capacity=reserve + backlog_rows,
        reserve=reserve,
    )


def live_runs() -> Iterator[SharedRun]:
    """Yields the rings of this user's paced runs that are going on now, read-only."""
    for run in run_files():
        if not run.is_ticket:
            with suppress(OSError, ValueError):  # it has just ended
                yield SharedRun.attach(Path(run.path))
