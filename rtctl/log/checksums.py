"""Writes and reads `/checksums`: a CRC-32 of each block of rows of each signal.

HDF5's Fletcher checksum is stored beside its chunk, which leaves two gaps. It accepts a chunk that
is all 0x00 or all 0xFF, checksum included, as a power cut or erased flash leaves it. It also
accepts a valid chunk that lies in another chunk's place.

`/checksums` has one column for each signal. The first row identifies the signal by the CRC-32 of
its name, and each further row belongs to one block.
"""

import zlib
from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import h5py
import numpy as np
from numpy.typing import NDArray

from rtctl.log.size_checks import SizeChecker, open_member

_MAX_TABLE_BYTES = 1 << 28  # enough for a week of 100 signals at 5 kHz


def crc_of(values: np.ndarray, initial_crc: int = 0) -> int:
    """Returns the CRC-32 of the values' bytes, continued from `initial_crc`."""
    return zlib.crc32(np.ascontiguousarray(values).data, initial_crc)


def _column_key(name: str) -> int:
    return zlib.crc32(name.encode(errors="surrogateescape"))


class ChecksumWriter:
    """Accumulates the checksums while a log is written, and stores them when it is closed."""

    def __init__(self, names: Iterable[str], block_rows: int) -> None:
        self._block_rows = block_rows
        self._columns = {name: array("I", [_column_key(name)]) for name in names}

    def add(self, name: str, first_row: int, values: np.ndarray) -> None:
        """Adds a signal's next values, which may begin and end anywhere in a block."""
        column = self._columns[name]
        done = 0
        while done < len(values):
            row_in_block = (first_row + done) % self._block_rows
            if row_in_block == 0:
                column.append(0)
            part = values[done : done + self._block_rows - row_in_block]
            column[-1] = crc_of(part, column[-1])
            done += len(part)

    def store(self, file: h5py.File) -> None:
        """Writes `/checksums`, unless an append failed halfway and left the columns uneven."""
        lengths = {len(column) for column in self._columns.values()}
        if len(lengths) > 1:
            return
        table = np.array(list(self._columns.values()), np.uint32).T
        dataset = file.create_dataset("checksums", data=table, fletcher32=True)
        dataset.attrs.update(block_rows=self._block_rows, has_summary="summary" in file)


@dataclass(frozen=True)
class Checksums:
    """The checksums of a log that is being read."""

    block_rows: int
    columns: dict[int, NDArray[np.uint32]]  # by the CRC-32 of the signal's name
    # The user has deleted `/summary`, which is how an edit of the signals is declared.
    edited: bool

    def of_signal(self, name: str) -> NDArray[np.uint32] | None:
        """Returns one CRC for each block, or None for a signal that was added after the run."""
        return self.columns.get(_column_key(name))


def read_checksums(file: h5py.File, sizes: SizeChecker) -> Checksums | None:
    """Returns None if the log has no checksums, or if they are damaged themselves."""
    try:
        dataset = open_member(file, "checksums")
        table = sizes.read_array("checksums", dataset, _MAX_TABLE_BYTES)
        block_rows = int(dataset.attrs["block_rows"])
        edited = bool(dataset.attrs["has_summary"]) and "summary" not in file
    except (OSError, ValueError, TypeError, KeyError):
        return None
    if table.dtype != np.uint32 or table.ndim != 2 or not table.size or block_rows < 1:
        return None
    columns = {int(column[0]): column[1:] for column in table.T}
    return Checksums(block_rows, columns, edited)
