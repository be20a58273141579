"""Checks the sizes that a log claims against what its file can hold, before anything of that size is read."""

import math
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

MOST_PIECE_BYTES = 32 << 20  # of a chunk, a record, or a text

_MOST_PACKING = 250  # a log that another program has compressed shrinks far less
_GRACE_BYTES = 64 << 20
_LEAST_BYTES = (
    16 << 10
)  # what any dataset counts as, since links may lead to the same one any number of times
_MOST_KEPT_BYTES = 1 << 30
_NOT_PACKING = (h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32)


def member(group: Any, name: str) -> Any:
    """As `group[name]`, but quicker. Raises `ValueError` for a link, which may lead to any other file."""
    key = name.encode(errors="surrogateescape")
    if not group.id.links.exists(key):
        raise ValueError(f"{name} is missing")
    if group.id.links.get_info(key).type != h5py.h5l.TYPE_HARD:
        raise ValueError(f"{name} is a link")
    found = h5py.h5o.open(group.id, key)
    return (
        h5py.Dataset(found, readonly=True)
        if isinstance(found, h5py.h5d.DatasetID)
        else h5py.Group(found)
    )


def members(group: Any) -> dict[str, Any]:
    return {name: member(group, name) for name in group}


class Claims:
    """Each method raises `ValueError` for a claim that the file does not bear out."""

    def __init__(self, path: Path) -> None:
        status = path.stat()
        # A file with holes is larger than what it holds. Some file systems count blocks late, or never.
        blocks = getattr(status, "st_blocks", 0)
        self.held = min(status.st_size, max(512 * blocks, 8 << 20)) if blocks else status.st_size
        self._left = _GRACE_BYTES + _MOST_PACKING * self.held
        self._left_to_keep = _MOST_KEPT_BYTES + self.held

    def streamed(self, name: str, dataset: Any) -> None:
        """For a dataset that is read in batches."""
        if (
            not isinstance(dataset, h5py.Dataset)
            or dataset.shape is None
            or dataset.external
            or dataset.is_virtual
        ):
            raise ValueError(f"{name} is not data of this file")
        shape, chunks, item = dataset.shape, dataset.chunks, dataset.id.get_type().get_size()
        claimed = math.prod(shape) * item
        if chunks:
            needed = math.prod(
                -(-length // chunk) for length, chunk in zip(shape, chunks, strict=True)
            )
            whole = dataset.id.get_num_chunks() >= needed
            if _packings(dataset) > 1 or math.prod(chunks) * item > MOST_PIECE_BYTES:
                raise ValueError(f"{name} has chunks that are too large to unpack")
        else:
            whole = not claimed or dataset.id.get_storage_size() > 0
        if not whole:
            raise ValueError(f"{name} lacks some of its rows")
        self._left -= max(claimed, _LEAST_BYTES)
        if self._left < 0:
            raise ValueError(f"{name} claims more than the file can hold")

    def whole(self, name: str, dataset: Any, most_bytes: int = MOST_PIECE_BYTES) -> Any:
        """Reads a dataset that stays in memory."""
        self.streamed(name, dataset)
        dtype, in_memory = _types(dataset.id.get_type().encode())
        claimed = math.prod(dataset.shape) * dtype.itemsize
        self._left_to_keep -= claimed
        if dtype.hasobject and (dataset.shape or not h5py.check_string_dtype(dtype)):
            raise ValueError(f"{name} holds values of no fixed size")
        if claimed > most_bytes or self._left_to_keep < 0:
            raise ValueError(f"{name} is larger than any that rtctl writes")
        if not dtype.names or not dataset.shape:
            return dataset[()]
        dataset.id.read(
            h5py.h5s.ALL, h5py.h5s.ALL, records := np.zeros(dataset.shape, dtype), in_memory
        )
        return records


@lru_cache(maxsize=64)
def _types(encoded: bytes) -> tuple[np.dtype[Any], Any]:
    """NumPy's and HDF5's. For a record, working them out takes far longer than reading it."""
    dtype = h5py.h5t.decode(encoded).dtype
    return dtype, h5py.h5t.py_create(dtype)


def _packings(dataset: Any) -> int:
    """One filter packs a thousandfold at most, but one upon another has no such bound."""
    layout = dataset.id.get_create_plist()
    return sum(
        layout.get_filter(index)[0] not in _NOT_PACKING for index in range(layout.get_nfilters())
    )
