"""Keeps the signals of a long simulation in a temporary file, for `rtctl replay --simulate`.

The file has no name, so it disappears with its owner, however the process ends.
"""

import io
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator

import numpy as np

from rtctl.errors import InputError
from rtctl.log.contents import BATCH_ROWS, WORD_BYTES, Signals, SignalsInMemory
from rtctl.system.folders import temporary_folder_on_disk

# A shorter run stays in memory, since a script may keep more runs than it may keep files open.
_MAX_IN_MEMORY_BYTES = 8 << 20


class SpooledSignals(Signals):
    """Gives each signal a contiguous region of the file, with room for `capacity` rows."""

    def __init__(self, row: np.dtype, capacity: int) -> None:
        super().__init__(list(row.names or ()), 0)
        region_bytes = capacity * WORD_BYTES
        self._row = row
        self._offsets = {name: index * region_bytes for index, name in enumerate(self)}
        self._seek_lock = threading.Lock()
        self._cache: dict[str, np.ndarray] = {}
        self._file = _create_file(len(self) * region_bytes)
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        """Adds rows at the end. Raises `InputError` if the disk is full."""
        try:
            for name, offset in self._offsets.items():
                self._file.seek(offset + self.rows * self._row[name].itemsize)
                self._file.write(rows[name].tobytes())
            self._file.flush()
        except OSError as error:
            raise _no_room_error(error.strerror) from None
        self.rows += len(rows)

    def read(self, name: str, first: int, end: int) -> np.ndarray:
        """Returns a signal's rows from `first` to `end`, as far as they exist."""
        count = max(min(end, self.rows) - first, 0)
        values = np.empty(count, self._row[name])
        with self._seek_lock:
            self._file.seek(self._offsets[name] + first * values.itemsize)
            self._file.readinto(values.data)
        return values

    def batches(self, *names: str, size: int = BATCH_ROWS // 4) -> Iterator[dict[str, np.ndarray]]:
        for first in range(0, self.rows, size):
            yield {name: self.read(name, first, first + size) for name in names}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._cache:
            self._cache[name] = super().__getitem__(name)
        return self._cache[name]

    def __reduce__(self) -> tuple[type[SignalsInMemory], tuple[np.ndarray]]:
        """Makes a copy or a pickle hold the rows in memory, since the file cannot be shared."""
        rows = np.zeros(self.rows, self._row)
        for name in self:
            rows[name] = self.read(name, 0, self.rows)
        return SignalsInMemory, (rows,)


def _create_file(size: int) -> io.BufferedIOBase:
    """Returns an empty file with room for `size` bytes. Raises `InputError` if there is none."""
    if size <= _MAX_IN_MEMORY_BYTES:
        return io.BytesIO()
    try:
        folder = temporary_folder_on_disk()
        free = shutil.disk_usage(folder).free
        if free < size:
            raise _no_room_error(
                f"it needs {size / 1e6:,.0f} MB, and {folder} has {free / 1e6:,.0f} MB free"
            )
        return tempfile.TemporaryFile(dir=folder)
    except OSError as error:
        raise _no_room_error(error.strerror) from None


def _no_room_error(reason: str | None) -> InputError:
    return InputError(
        f"the simulated run cannot be kept in a temporary file ({reason}): "
        "make room, name another folder in TMPDIR, or shorten its duration"
    )
