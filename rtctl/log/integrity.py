"""Reads a log's signals block by block, and finds those blocks that are not as the run wrote them."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError, printable
from rtctl.log.blank_chunks import is_wiped
from rtctl.log.checksums import Checksums, crc_of
from rtctl.log.model import BATCH, Header

_FEWEST_BLOCK_ROWS = 16  # smaller chunks are another program's, and too slow to check one by one


class Damage(NamedTuple):
    signal: str
    first: int  # rows
    end: int
    maybe_edited: bool = False  # HDF5 accepts it, and it is not blank

    def __str__(self) -> str:
        return printable(f"{self.signal}, rows {self.first} to {self.end - 1}")


class DamagedLog(InputError):
    def __init__(self, path: Path, damage: Damage) -> None:
        remedy = "use another copy of it, or get out what is whole with `rtctl export --salvage`"
        if damage.maybe_edited:
            remedy += ". If you have edited it yourself, delete its /summary, or if it has none its /checksums"
        super().__init__(f"{path}: is damaged (in {damage}): {remedy}")
        self._arguments = (path, damage)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments


class CheckedFile:
    """The signals of an open log."""

    def __init__(self, file: Any, header: Header, rows: int, checksums: Checksums | None) -> None:
        self._signals = file["signals"]
        self._header = header
        self._rows = rows
        self._checksums = checksums
        self._datasets: dict[str, Any] = {}

    def read(self, name: str, first: int, end: int) -> tuple[NDArray[Any], list[Damage]]:
        """Those rows, and the damaged blocks that reach into them. What cannot be read is 0."""
        size = self._block_rows(name)
        begin = first // size * size
        stop = min(-(-end // size) * size, self._rows)
        blocks = [(row, min(row + size, stop)) for row in range(begin, stop, size)]
        unreadable = set()
        try:
            values = self._unchecked(name, begin, stop)
        except OSError:
            values = np.zeros(stop - begin, self._dataset(name).dtype)
            for low, high in blocks:
                try:
                    values[low - begin : high - begin] = self._unchecked(name, low, high)
                except OSError:
                    unreadable.add(low)
        damages = []
        for low, high in blocks:
            if low in unreadable:
                damages.append(Damage(name, low, high))
            elif damage := self._judge(name, low, values[low - begin : high - begin]):
                damages.append(damage)
        return values[first - begin : end - begin], damages

    def damages(self, names: Iterable[str]) -> Iterator[Damage]:
        for name in names:
            size = self._block_rows(name)
            stride = size * (8 * BATCH // size + 1)
            for first in range(0, self._rows, stride):
                yield from self.read(name, first, min(first + stride, self._rows))[1]

    def _judge(self, name: str, first: int, values: NDArray[Any]) -> Damage | None:
        damage = Damage(name, first, first + len(values))
        checksums = self._checksums
        stored = checksums.of(name) if checksums else None
        if checksums and stored is not None:
            block = first // checksums.block_rows
            if block < len(stored) and stored[block] == crc_of(values):
                return None
            if _filled_with(values, 0x00) or _filled_with(values, 0xFF):
                return damage
            return None if checksums.edited else damage._replace(maybe_edited=True)
        if len(values) > 1 and _filled_with(values, 0xFF):
            return damage
        if _filled_with(values, 0x00) and self._dataset(name).fletcher32:
            try:
                return (
                    damage
                    if is_wiped(name, first, damage.end, self._header, self._unchecked)
                    else None
                )
            except OSError:  # the signal that would tell is damaged, which its own reader notices
                return None
        return None

    def _block_rows(self, name: str) -> int:
        if self._checksums:
            return max(self._checksums.block_rows, 1)
        chunks = self._dataset(name).chunks
        return int(chunks[0]) if chunks and chunks[0] >= _FEWEST_BLOCK_ROWS else BATCH

    def _dataset(self, name: str) -> Any:
        if name not in self._datasets:
            self._datasets[name] = self._signals[name.replace(".", "/")]
        return self._datasets[name]

    def _unchecked(self, name: str, first: int, end: int) -> NDArray[Any]:
        return np.asarray(self._dataset(name)[first:end])


def _filled_with(values: NDArray[Any], byte: int) -> bool:
    content = values.view(np.uint8)
    return bool(content[-1] == byte and (content == byte).all())
