"""The named shared memory of a paced run: exchange, lifeline, description, mailbox, ring and outbox."""

import json
import mmap
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from rtctl.errors import RigError
from rtctl.jit.record import address_of
from rtctl.log.model import Column, row_dtype
from rtctl.realtime.lifeline import Lifeline
from rtctl.realtime.ring import Exchange
from rtctl.runner.engine.machine import Machine
from rtctl.stopping import DESCRIPTION, run_files
from rtctl.system import linux as system

_LIFELINE = 2048  # offsets
_DESCRIPTION, _MAILBOX = DESCRIPTION.start, DESCRIPTION.stop
_SLACK = 30.0  # s that the log's writer may fall behind
_MOST_SLACK_BYTES = 32 << 20


class SharedRun:
    """It is a named file so that rows outlive both processes, for `rtctl recover`."""

    def __init__(self, path: Path, descriptor: int, *, writable: bool) -> None:
        self.path = path
        self.descriptor = descriptor
        memory = mmap.mmap(
            descriptor, 0, access=mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
        )
        self.facts: dict[str, Any] = json.loads(memory[_DESCRIPTION:_MAILBOX].rstrip(b"\0"))
        self.exchange = Exchange.over(memory)
        self.mailbox = np.frombuffer(memory, np.int64, self.facts["mailbox"], _MAILBOX)
        row = row_dtype([Column(*column) for column in self.facts["columns"]])
        self.rows = np.frombuffer(
            memory, row, self.facts["capacity"], _MAILBOX + self.mailbox.nbytes
        )
        self.outbox = np.frombuffer(
            memory, np.int64, offset=_MAILBOX + self.mailbox.nbytes + self.rows.nbytes
        )
        self.lifeline = Lifeline(address_of(self.exchange) + _LIFELINE)

    @classmethod
    def create(cls, machine: Machine, name: str, log: Path) -> Self:
        program = machine.program
        reserve = program.park_ticks + 2
        slack = min(int(_SLACK * program.rate), _MOST_SLACK_BYTES // machine.row.itemsize)
        facts = {
            "name": name,
            "log": str(log.absolute()),
            "supervisor": os.getpid(),
            "rate": program.rate,
            "layout": replace(program.layout, nodes=()).text(),
            "columns": machine.columns,
            "mailbox": len(machine.mailbox),
            "capacity": reserve + slack,
            "reserve": reserve,
        }
        description = json.dumps(facts, separators=(",", ":")).encode()
        if len(description) > len(DESCRIPTION):
            count = len(machine.columns)
            raise RigError(
                f"{name}: the names of its {count} signals are too long for a paced run: shorten them"
            )
        path = system.shared_path(f"{secrets.token_hex(6)}.ring")
        size = (
            _MAILBOX
            + machine.mailbox.nbytes
            + (reserve + slack) * machine.row.itemsize
            + machine.outbox.nbytes
        )
        try:
            descriptor = system.create_private(path, size)
        except OSError as error:
            raise RigError(
                f"{path.parent}: has no room for a ring of {size >> 20} MiB ({error.strerror}): "
                "`rtctl recover` the logs of killed runs, or enlarge it"
            ) from None
        os.pwrite(descriptor, description, _DESCRIPTION)
        system.take_lock(descriptor)
        shared = cls(path, descriptor, writable=True)
        shared.lifeline.create()
        return shared

    @classmethod
    def look_at(cls, path: Path, *, writable: bool = False) -> Self:
        """Raises `OSError`."""
        descriptor = system.open_private(path, writable=writable)
        try:
            return cls(path, descriptor, writable=writable)
        finally:
            os.close(descriptor)

    def plug_into(self, machine: Machine) -> None:
        machine.exchange, machine.mailbox, machine.outbox = self.exchange, self.mailbox, self.outbox
        machine.write_into(self.rows, reserve=self.facts["reserve"])

    @property
    def last_row(self) -> Any:
        written = self.exchange.written
        return self.rows[(written - 1) % len(self.rows)].copy() if written else None

    def release(self, *, keep: bool) -> None:
        if not keep:
            self.path.unlink(missing_ok=True)
        system.release_lock(self.descriptor)
        os.close(self.descriptor)


def live_runs() -> Iterator[SharedRun]:
    """This user's paced runs that are going on now."""
    for run in run_files():
        if not run.starting:
            with suppress(OSError, ValueError):
                yield SharedRun.look_at(Path(run.path))
