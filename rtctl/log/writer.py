"""Streams rows into a new HDF5 file."""

import io
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError
from rtctl.log.checksums import ChecksumWriter
from rtctl.log.drafts import removed_if_killed
from rtctl.log.journal import journal_path
from rtctl.log.model import BATCH, FORMAT, FORMAT_VERSION, EventFinder, Header, Signals
from rtctl.log.provenance import LARGEST_SEALED_LOG, FileKind, blank_seal, seal
from rtctl.log.reader import SignalsInFile
from rtctl.paths import usable

SPARE_BYTES = (
    8 << 20
)  # kept in reserve, so that a log can still be closed on a disk that is filling up

_EVENT = np.dtype(
    [("tick", "i8"), ("time", "f8"), ("kind", h5py.string_dtype()), ("detail", h5py.string_dtype())]
)


def claim(path: Path | None, name: str) -> Path:
    """Creates the log's file, empty. In a folder, by default `runs/`, it gets a dated name."""
    if path is not None and not usable(path, "written").is_dir():
        if path.suffix.lower() in (".csv", ".mat", ".txt", ".png", ".pdf", ".yaml"):
            raise InputError(
                f"{path}: a log is HDF5: end its name in .h5, then use `rtctl export` or `rtctl plot`"
            )
        if not os.path.lexists(path) and os.path.lexists(journal_path(path)):
            raise InputError(
                f"{path}: the journal of a killed run still has this name: "
                f"rebuild its log with `rtctl recover {path}`, or choose another name"
            )
        if not _create(path):
            raise InputError(
                f"{path}: exists already, and a log is never overwritten: choose another name"
            )
        return path
    word = "".join(c if c.isalnum() or c in "-_" else "_" for c in name)[:60]
    stem = f"{datetime.now():%Y-%m-%d_%H%M%S}_{word}"
    names = (Path(path or "runs", f"{stem}.h5" if n == 1 else f"{stem}_{n}.h5") for n in count(1))
    return next(
        candidate
        for candidate in names
        if not os.path.lexists(journal_path(candidate)) and _create(candidate)
    )


def _create(path: Path) -> bool:
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}): choose another place with -o"
        ) from None
    return True


@contextmanager
def new_log(path: Path | None, header: Header) -> Iterator[Callable[[NDArray[Any]], None]]:
    """A log that can be computed again, so it is written whole or not at all. Gives a function to append rows."""
    if path is None:
        yield lambda rows: None
        return
    if usable(path, "written").is_dir():
        raise InputError(f"{path}: is a folder: name a file")
    claim(path, "")
    try:
        with (
            removed_if_killed(path),
            _interrupts_deferred() as check,
            closing(LogWriter(path, header)) as log,
        ):

            def append(rows: NDArray[Any]) -> None:
                log.append(rows)
                check()

            yield append
    except BaseException as error:
        path.unlink()
        if isinstance(error, OSError):
            raise InputError(
                f"{path}: cannot be written ({error.strerror}): choose another place"
            ) from None
        raise


@contextmanager
def _interrupts_deferred() -> Iterator[Callable[[], None]]:
    """Ctrl-C must not raise inside HDF5's calls to our file. Gives a function that raises it at a better time."""
    seen: list[int] = []

    def check() -> None:
        if seen:
            raise KeyboardInterrupt

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, lambda number, frame: seen.append(number))
    try:
        yield check
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    check()


class _Sink(io.FileIO):
    """Keeps write errors from HDF5, which can crash the process after one, and holds them for the writer."""

    failure: OSError | None = None
    _size = _end = _reserved = (
        0  # as HDF5 last asked for; as far as it has written; as far as there is room
    )

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            self._end = max(self._end, self.tell() + len(whole))
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        """Put off until `close`, because it would give the reserve away."""
        self._size = size or 0
        return self._size

    def reserve(self, more: int) -> None:
        """Claims room ahead, so that a full disk shows here, while the file is whole and can still be closed."""
        wanted = max(self._size, self._end) + more + SPARE_BYTES
        if wanted > self._reserved and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(self.fileno(), self._reserved, wanted - self._reserved)
            self._reserved = wanted

    def close(self) -> None:
        try:
            if not self.closed and self.failure is None and self._size:
                super().truncate(max(self._size, self._end))
        finally:
            super().close()


class LogWriter:
    """Until `close`, the file on disk says `incomplete`. Any method may raise `OSError`."""

    def __init__(self, path: Path, header: Header, *, chunk: int = BATCH) -> None:
        self.path = path
        self.header = header
        self._events = EventFinder(header)
        self._rows = 0
        self._checksums = ChecksumWriter((column.name for column in header.columns), chunk)
        self._described = (-1, -1, -1)
        self._sink = _Sink(path, "r+")
        self._file = h5py.File(self._sink, "w", rdcc_nbytes=8 * chunk)
        try:
            self._sink.reserve(0)
            self._lay_out(chunk)
        except BaseException:
            self._release()  # HDF5 crashes the process at exit if it outlives its Python file
            raise

    def _lay_out(self, chunk: int) -> None:
        header = self.header
        self._file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        self._file.create_group("config").attrs["seal"] = blank_seal(FileKind.LOG)
        self._file["config/experiment"] = header.revisions[0].experiment
        self._file["config/rig"] = header.revisions[0].rig
        for role, facts in header.kernels.items():
            group = self._file.create_group(f"kernels/{role}")
            group.attrs.update({key: value for key, value in facts.items() if key != "source"})
            if "source" in facts:
                group["source"] = facts["source"]
        for name, table in header.tables.items():
            self._sink.reserve(table.nbytes)
            self._file.create_dataset(f"tables/{name}", data=table, fletcher32=True)
        self._file.create_dataset("events", (0,), _EVENT, maxshape=(None,), chunks=(64,))
        signals = self._file.create_group("signals", track_order=True)
        self._datasets = {}
        for column in header.columns:
            dtype = h5py.enum_dtype(column.labels, column.dtype) if column.labels else column.dtype
            owner, _, name = column.name.rpartition(".")
            if owner and owner not in signals:
                signals.create_group(owner, track_order=True)
            dataset = (signals[owner] if owner else signals).create_dataset(
                name, (0,), dtype, maxshape=(None,), chunks=(chunk,), fletcher32=True
            )
            dataset.attrs["unit"] = column.unit
            self._datasets[column.name] = dataset
        self.flush()

    def append(self, rows: NDArray[Any]) -> None:
        self._sink.reserve(rows.nbytes)
        end = self._rows + len(rows)
        for name, dataset in self._datasets.items():
            dataset.id.set_extent((end,))
            values = np.ascontiguousarray(rows[name])
            dataset[self._rows : end] = values
            self._checksums.add(name, self._rows, values)
        self._rows = end
        self._events.scan(rows)
        self._check()

    def flush(self) -> None:
        header = self.header
        described = (len(header.attributes), len(header.events), len(header.revisions))
        if described != self._described:
            self._describe()
            self._described = described
        self._file.flush()
        self._check()

    def signals(self) -> Signals:
        """The rows so far."""
        return SignalsInFile(self._file, list(self._datasets), self._rows)

    def add_summary(self, text: bytes) -> None:
        self._file.create_dataset("summary", data=np.frombuffer(text, np.uint8), fletcher32=True)

    def close(self) -> None:
        """Writes the header as it now stands."""
        try:
            if self._sink.failure is None:
                self._describe()
                self._checksums.store(self._file)
        finally:
            self._release()
        self._check()
        with suppress(OSError):  # the log is whole without it
            if self.path.stat().st_size <= LARGEST_SEALED_LOG:
                seal(self.path, FileKind.LOG)

    def _release(self) -> None:
        with closing(self._sink):
            self._file.close()

    def _describe(self) -> None:
        self._file.attrs.update(self.header.attributes)
        events = self._file["events"]
        events.resize((len(self.header.events),))
        events[...] = np.array([tuple(event) for event in self.header.events], _EVENT)
        for number, revision in enumerate(list(self.header.revisions)):
            if f"parameters/{number}" not in self._file:
                group = self._file.create_group(f"parameters/{number}")
                group.attrs.update(
                    experiment=revision.experiment, rig=revision.rig, changes=revision.changes
                )
                for name, record in revision.records.items():
                    sparse = (
                        record.nbytes > 4096
                    )  # room for signals and matrices, nearly all of it unused
                    group.create_dataset(name, data=record, compression="gzip" if sparse else None)

    def _check(self) -> None:
        if self._sink.failure is not None:
            raise self._sink.failure
