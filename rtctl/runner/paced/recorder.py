"""Empties the ring into the journal and the log."""

import os
import threading
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from rtctl.contract.sample import Request
from rtctl.log.journal import Journal
from rtctl.log.model import BATCH, Header, Revision
from rtctl.log.writer import LogWriter
from rtctl.realtime.ring import rows_between
from rtctl.runner.engine.ending import Ending
from rtctl.runner.engine.header import iso_time
from rtctl.runner.engine.interrupts import Interrupts
from rtctl.runner.engine.stored_summary import store_summary
from rtctl.runner.paced.shared import SharedRun
from rtctl.system import linux as system

_INTERVAL = 0.1  # s between two looks at the ring
_LOOKS_PER_FLUSH = 10


class Recorder:
    """A row leaves the ring only once the journal has it, so one of the two always holds it."""

    def __init__(
        self, path: Path, header: Header, shared: SharedRun, interrupts: Interrupts
    ) -> None:
        self.header = header
        self.late = 0  # ticks later than a period, and missed slots
        self.failure: str | None = None
        self.finished = threading.Event()
        self._shared = shared
        self._interrupts = interrupts
        self._late_rows = 0
        self._lock = threading.Lock()
        self._journal = Journal(path)
        try:
            with suppress(OSError):  # a share may have no locks: see `being_written`
                system.take_lock(self._journal.file.fileno())
            self._journal.begin(header, shared.path)
            self._log = LogWriter(path, header, chunk=min(4096, round(header.attributes["rate"])))
        except OSError:
            self._journal.file.close()
            self._journal.path.unlink()
            raise

    def record(self) -> None:
        """Until the loop has `finished`."""
        looks = 0
        while self.failure is None:
            last = self.finished.wait(_INTERVAL)
            looks += 1
            try:
                self._drain()
                if looks % _LOOKS_PER_FLUSH == 0:
                    self._log.flush()
                    self._journal.sync()
            except Exception as error:
                self._fail(error)
            if last:
                return

    def add_revision(self, revision: Revision) -> int:
        """Gives its number. It is on record before any tick can use it. Raises `OSError`."""
        with self._lock:
            try:
                if self.failure is not None:
                    raise OSError(0, self.failure)
                self._journal.revise(revision)
            except OSError as error:
                self._fail(error)
                raise
            self.header.revisions.append(revision)
            return len(self.header.revisions) - 1

    def note_ending(self, ending: Ending) -> None:
        """For `rtctl recover`, should the log fail to close: the rows alone do not show a fault."""
        with self._lock, suppress(OSError):
            self._journal.note(attributes=ending.attributes | {"concluded": True})

    def _drain(self) -> None:
        exchange = self._shared.exchange
        written = exchange.written
        while (first := exchange.consumed) < written:
            rows = rows_between(self._shared.rows, first, min(written, first + BATCH))
            with self._lock:
                if first == 0:
                    self.header.attributes["started"] = started = iso_time(exchange.started_ns)
                    self._journal.note(attributes={"started": started})
                self._journal.append(rows)
            exchange.consumed = first + len(rows)
            self._log.append(rows)
            self._late_rows += int(
                np.count_nonzero(rows["lateness"] > 1 / self._shared.facts["rate"])
            )
            self.late = self._late_rows + int(rows["tick"][-1]) + 1 - exchange.consumed

    def _fail(self, error: Exception) -> None:
        self.failure = self.failure or getattr(error, "strerror", None) or repr(error)
        self._interrupts.ask(Request.LOG_FAILED)

    def close(self) -> bool:
        """Gives whether the log is whole. If not, the journal stays for `rtctl recover`."""
        try:
            with closing(self._log):
                if self.failure is None:
                    store_summary(self._log)
            with self._log.path.open(
                "rb"
            ) as file:  # the journal may go only once the log is on the disk
                os.fsync(file.fileno())
        except Exception as error:
            self._fail(error)
        if self.failure is None:
            with suppress(OSError):
                self._journal.path.unlink()
        self._journal.file.close()
        return self.failure is None
