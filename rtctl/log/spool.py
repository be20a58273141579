"""Signals in a temporary file. It has no name, so it goes with its owner, however the process ends."""

import io
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError
from rtctl.log.model import BATCH, Signals, SignalsInMemory

_MOST_IN_MEMORY = 8 << 20  # bytes: a script may keep more short runs than it may keep files open


class SpooledSignals(Signals):
    """Each signal has a stretch of the file to itself, with room for `capacity` rows."""

    def __init__(self, row: np.dtype[Any], capacity: int) -> None:
        super().__init__(list(row.names or ()), 0)
        self._row = row
        self._starts = {name: index * capacity * 8 for index, name in enumerate(self)}
        self._lock = threading.Lock()
        self._read: dict[str, NDArray[Any]] = {}
        self._file = _new_file(len(self) * capacity * 8)
        weakref.finalize(self, self._file.close)

    def append(self, rows: NDArray[Any]) -> None:
        try:
            for name, start in self._starts.items():
                self._file.seek(start + self.rows * self._row[name].itemsize)
                self._file.write(rows[name].tobytes())
            self._file.flush()
        except OSError as error:
            raise _no_room(error.strerror) from None
        self.rows += len(rows)

    def between(self, name: str, first: int, end: int) -> NDArray[Any]:
        values = np.empty(max(min(end, self.rows) - first, 0), self._row[name])
        with self._lock:
            self._file.seek(self._starts[name] + first * values.itemsize)
            self._file.readinto(values)  # type: ignore[attr-defined]
        return values

    def batches(self, *names: str, size: int = BATCH // 4) -> Iterator[dict[str, NDArray[Any]]]:
        for first in range(0, self.rows, size):
            yield {name: self.between(name, first, first + size) for name in names}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._read:
            self._read[name] = super().__getitem__(name)
        return self._read[name]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, or one for another process, holds the rows itself."""
        rows = np.zeros(self.rows, self._row)
        for name in self:
            rows[name] = self.between(name, 0, self.rows)
        return SignalsInMemory, (rows,)


def _new_file(size: int) -> IO[bytes]:
    if size <= _MOST_IN_MEMORY:
        return io.BytesIO()
    try:
        # /tmp is often memory.
        folder = (
            "/var/tmp"
            if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK)
            else tempfile.gettempdir()
        )
        if (free := shutil.disk_usage(folder).free) < size:
            raise _no_room(
                f"it needs {size / 1e6:,.0f} MB, and {folder} has {free / 1e6:,.0f} MB free"
            )
        return tempfile.TemporaryFile(dir=folder)
    except OSError as error:
        raise _no_room(error.strerror) from None


def _no_room(reason: str | None) -> InputError:
    mend = "make room, name another folder in TMPDIR, or shorten its duration"
    return InputError(f"the simulated run cannot be kept in a temporary file ({reason}): {mend}")
