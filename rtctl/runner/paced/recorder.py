"""Copies a paced run's rows from the ring to the journal and the log, on a supervisor's thread."""

import threading
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from rtctl.contract.sample import Request
from rtctl.log.contents import BATCH_ROWS, Header, Revision
from rtctl.log.journal import Journal
from rtctl.log.writer import LogWriter
from rtctl.realtime.ring import rows_between
from rtctl.runner.engine.ending import Ending
from rtctl.runner.engine.header import iso_time
from rtctl.runner.engine.interrupts import Interrupts
from rtctl.runner.engine.stored_summary import store_summary
from rtctl.runner.paced.shared_run import SharedRun
from rtctl.system.files import flush_closed_file, remove_file
from rtctl.system.locks import take_lock

_POLL_INTERVAL = 0.1  # s
_POLLS_PER_FLUSH = 10  # so a power cut loses about a second
_MAX_CHUNK_ROWS = 4096  # of an HDF5 chunk, which otherwise holds one second


class Recorder:
    """Writes the log. A row leaves the ring only once the journal has it, so a kill loses none.

    If a write fails, the recorder asks the loop to park, and leaves the later rows in the ring.
    """

    def __init__(
        self, path: Path, header: Header, shared: SharedRun, interrupts: Interrupts
    ) -> None:
        """Creates the journal and the log. Raises `OSError`."""
        self.header = header
        self.late_ticks = 0  # ticks that were later than a period, and missed slots
        self.failure: str | None = None  # why the log could not be written
        self.loop_finished = threading.Event()
        self._shared = shared
        self._interrupts = interrupts
        self._late_rows = 0
        self._journal_lock = threading.Lock()  # the thread of live changes writes there too
        self._journal = Journal(path)
        try:
            with suppress(OSError):  # a network share may have no locks: see `is_being_written`
                take_lock(self._journal.file)
            self._journal.begin(header, shared.path)
            chunk_rows = min(_MAX_CHUNK_ROWS, round(header.attributes["rate"]))
            self._log = LogWriter(path, header, chunk=chunk_rows)
        except OSError:
            self._journal.file.close()
            remove_file(self._journal.path)
            raise

    def record(self) -> None:
        """Copies rows until `loop_finished` is set and the ring is empty, or a write fails."""
        polls = 0
        while self.failure is None:
            # The event is read before the rows, so the last pass sees every row.
            is_last_pass = self.loop_finished.wait(_POLL_INTERVAL)
            polls += 1
            try:
                self._drain_ring()
                if polls % _POLLS_PER_FLUSH == 0:
                    self._log.flush()
                    self._journal.sync()
            except Exception as error:
                self._fail(error)
            if is_last_pass:
                return

    def add_revision(self, revision: Revision) -> int:
        """Journals a live change before any tick can use it. Returns its number.

        Raises `OSError`, after asking the loop to park, if it cannot be written.
        """
        with self._journal_lock:
            try:
                if self.failure is not None:
                    raise OSError(0, self.failure)
                self._journal.add_revision(revision)
            except OSError as error:
                self._fail(error)
                raise
            self.header.revisions.append(revision)
            return len(self.header.revisions) - 1

    def journal_ending(self, ending: Ending) -> None:
        """Journals how the run ended, for `rtctl recover`. The rows alone do not show a fault."""
        with self._journal_lock, suppress(OSError):
            self._journal.add_attributes(ending.attributes | {"concluded": True})

    def _drain_ring(self) -> None:
        exchange = self._shared.exchange
        period = 1 / self._shared.description.rate
        written = exchange.written
        while exchange.consumed < written:
            first = exchange.consumed
            rows = rows_between(self._shared.rows, first, min(written, first + BATCH_ROWS))
            with self._journal_lock:
                if first == 0:
                    self._record_start_time()
                self._journal.append(rows)
            exchange.consumed = first + len(rows)  # only now may the loop overwrite them
            self._log.append(rows)
            self._late_rows += int(np.count_nonzero(rows["lateness"] > period))
            missed_slots = int(rows["tick"][-1]) + 1 - exchange.consumed
            self.late_ticks = self._late_rows + missed_slots

    def _record_start_time(self) -> None:
        started = iso_time(self._shared.exchange.started_ns)
        self.header.attributes["started"] = started
        self._journal.add_attributes({"started": started})

    def _fail(self, error: Exception) -> None:
        self.failure = self.failure or getattr(error, "strerror", None) or repr(error)
        self._interrupts.ask(Request.LOG_FAILED)

    def close(self) -> bool:
        """Returns whether the log is complete. If not, the journal stays for `rtctl recover`."""
        try:
            with closing(self._log):
                if self.failure is None:
                    store_summary(self._log)
            flush_closed_file(self._log.path)  # the journal may go only once the log is on disk
        except Exception as error:
            self._fail(error)
        if self.failure is None:
            with suppress(OSError):
                remove_file(self._journal.path)
        # Closing releases the lock. That comes last, so that `recover` cannot begin before.
        self._journal.file.close()
        return self.failure is None
