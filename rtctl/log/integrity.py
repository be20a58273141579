"""Reads a log's signals block by block, and finds the blocks that have changed since the run.

A block is damaged if HDF5 cannot read it, or if it fails its CRC in `/checksums`. In a log without
`/checksums`, a blank block is judged by `rtctl.log.blank_chunks`. `rtctl.log.reader` reads every
signal through `CheckedFile`.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from rtctl.errors import InputError, printable
from rtctl.log.blank_chunks import is_wiped
from rtctl.log.checksums import Checksums, crc_of
from rtctl.log.contents import BATCH_ROWS, Header

_MIN_BLOCK_ROWS = 16  # smaller chunks are another program's, and too slow to check one by one
_SCAN_ROWS = 8 * BATCH_ROWS  # about this many are read at a time when a whole signal is checked
_ZEROED = 0x00  # every byte of a block that a power cut left unwritten
_ERASED = 0xFF  # every byte of a block of erased flash


class Damage(NamedTuple):
    """One damaged block of one signal."""

    signal: str
    first: int  # its first row
    end: int  # the row after its last
    maybe_edited: bool = False  # HDF5 accepts it and it is not blank, as after a deliberate edit

    def __str__(self) -> str:
        return printable(f"{self.signal}, rows {self.first} to {self.end - 1}")


class DamagedLog(InputError):
    """A signal that was asked for is not as the run wrote it."""

    def __init__(self, path: Path, damage: Damage) -> None:
        remedy = "use another copy of it, or save the intact rows with `rtctl export --salvage`"
        if damage.maybe_edited:
            remedy += (
                ". If you have edited it yourself, delete its /summary, "
                "or if it has none its /checksums"
            )
        super().__init__(f"{path}: is damaged (in {damage}): {remedy}")
        self.path = path
        self.damage = damage

    def __reduce__(self) -> tuple[type["DamagedLog"], tuple[Path, Damage]]:
        """Lets a worker process pickle this error, whose arguments are not its message."""
        return type(self), (self.path, self.damage)


class CheckedFile:
    """Reads the signals of an open log, and checks every block that it reads."""

    def __init__(
        self, file: h5py.File, header: Header, rows: int, checksums: Checksums | None
    ) -> None:
        self._signals = file["signals"]
        self._header = header
        self._rows = rows
        self._checksums = checksums
        self._datasets: dict[str, h5py.Dataset] = {}

    def read(self, name: str, first: int, end: int) -> tuple[np.ndarray, list[Damage]]:
        """Returns the rows from `first` to `end`, and the damaged blocks that overlap them.

        Rows that cannot be read at all are 0.
        """
        block_rows = self._block_rows(name)
        aligned_first = first // block_rows * block_rows
        aligned_end = min((end + block_rows - 1) // block_rows * block_rows, self._rows)
        try:
            values = self._read_unchecked(name, aligned_first, aligned_end)
            read_singly = False
        except OSError:  # at least one block is unreadable, but the others may be intact
            values = np.zeros(aligned_end - aligned_first, self._dataset(name).dtype)
            read_singly = True

        damages = []
        for block_first in range(aligned_first, aligned_end, block_rows):
            block_end = min(block_first + block_rows, aligned_end)
            block = values[block_first - aligned_first : block_end - aligned_first]
            if read_singly:
                try:
                    block[:] = self._read_unchecked(name, block_first, block_end)
                except OSError:
                    damages.append(Damage(name, block_first, block_end))
                    continue
            damage = self._check_block(name, block_first, block)
            if damage is not None:
                damages.append(damage)
        return values[first - aligned_first : end - aligned_first], damages

    def find_damages(self, names: Iterable[str]) -> Iterator[Damage]:
        """Reads those signals in full, and yields each damaged block."""
        for name in names:
            block_rows = self._block_rows(name)
            stride = block_rows * (_SCAN_ROWS // block_rows + 1)
            for first in range(0, self._rows, stride):
                _, damages = self.read(name, first, min(first + stride, self._rows))
                yield from damages

    def _check_block(self, name: str, first: int, values: np.ndarray) -> Damage | None:
        """Returns None if a block that HDF5 could read is intact, or was declared as edited."""
        damage = Damage(name, first, first + len(values))
        checksums = self._checksums
        crcs = checksums.of_signal(name) if checksums else None
        if checksums is None or crcs is None:
            if self._is_blanked(name, first, values):
                return damage
            return None

        block = first // checksums.block_rows
        if block < len(crcs) and crcs[block] == crc_of(values):
            return None
        if _is_filled_with(values, _ZEROED) or _is_filled_with(values, _ERASED):
            return damage
        if checksums.edited:
            return None
        return damage._replace(maybe_edited=True)

    def _is_blanked(self, name: str, first: int, values: np.ndarray) -> bool:
        """Returns whether a block that has no CRC was erased or wiped."""
        if len(values) > 1 and _is_filled_with(values, _ERASED):
            return True
        if not (_is_filled_with(values, _ZEROED) and self._dataset(name).fletcher32):
            return False
        try:
            return is_wiped(name, first, first + len(values), self._header, self._read_unchecked)
        except OSError:  # the signal that would tell is damaged, which shows when that is read
            return False

    def _block_rows(self, name: str) -> int:
        if self._checksums:
            return max(self._checksums.block_rows, 1)
        chunk_shape = self._dataset(name).chunks
        if chunk_shape and chunk_shape[0] >= _MIN_BLOCK_ROWS:
            return int(chunk_shape[0])
        return BATCH_ROWS

    def _dataset(self, name: str) -> h5py.Dataset:
        if name not in self._datasets:
            self._datasets[name] = self._signals[name.replace(".", "/")]
        return self._datasets[name]

    def _read_unchecked(self, name: str, first: int, end: int) -> np.ndarray:
        return np.asarray(self._dataset(name)[first:end])


def _is_filled_with(values: np.ndarray, byte: int) -> bool:
    content = values.view(np.uint8)
    # Looking at one byte first spares most blocks the full comparison.
    return bool(content[-1] == byte and (content == byte).all())
