"""Checks the sizes that a log declares against what its file can hold, before they are read.

A small HDF5 file can declare terabytes of data, or link to other files. A damaged or malicious log
must not exhaust the memory, so the reader opens every group and dataset through this module.
"""

import math
from functools import lru_cache
from pathlib import Path

import h5py
import numpy as np

from rtctl.system.files import stored_bytes

_MAX_ITEM_BYTES = 32 << 20  # of one chunk, record or text (empirical)
_MAX_COMPRESSION_RATIO = 250  # a log that another program has compressed shrinks far less
_ALLOWANCE_BYTES = 64 << 20  # that a file of any size may declare (empirical)
# Each dataset counts as at least this, since hard links can lead to one any number of times.
_MIN_DATASET_BYTES = 16 << 10
_MAX_RESIDENT_BYTES = 1 << 30  # kept in memory, beyond the size of the file (empirical)
_NON_COMPRESSING_FILTERS = (h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32)


def open_member(group: h5py.Group, name: str) -> h5py.Dataset | h5py.Group:
    """Returns `group[name]`, faster than h5py does.

    Raises `ValueError` if it is missing, or if it is a soft or external link, which could lead to
    any other file.
    """
    key = name.encode(errors="surrogateescape")
    if not group.id.links.exists(key):
        raise ValueError(f"{name} is missing")
    if group.id.links.get_info(key).type != h5py.h5l.TYPE_HARD:
        raise ValueError(f"{name} is a link")
    identifier = h5py.h5o.open(group.id, key)
    if isinstance(identifier, h5py.h5d.DatasetID):
        return h5py.Dataset(identifier, readonly=True)
    return h5py.Group(identifier)


def open_members(group: h5py.Group) -> dict[str, h5py.Dataset | h5py.Group]:
    """Returns all of a group's members by name. Raises as `open_member` does."""
    return {name: open_member(group, name) for name in group}


class SizeChecker:
    """Keeps a budget of bytes for one file, and charges each dataset against it.

    Every method raises `ValueError` for a dataset that the file cannot really hold.
    """

    def __init__(self, path: Path) -> None:
        self.stored_bytes = stored_bytes(path)
        self._declared_budget = _ALLOWANCE_BYTES + _MAX_COMPRESSION_RATIO * self.stored_bytes
        self._resident_budget = _MAX_RESIDENT_BYTES + self.stored_bytes

    def check(self, name: str, dataset: h5py.Dataset) -> None:
        """Checks a dataset that will be read in batches."""
        is_array = isinstance(dataset, h5py.Dataset) and dataset.shape is not None
        if not is_array or dataset.external or dataset.is_virtual:
            raise ValueError(f"{name} is not data of this file")
        shape = dataset.shape
        chunk_shape = dataset.chunks
        item_bytes = dataset.id.get_type().get_size()
        declared_bytes = math.prod(shape) * item_bytes
        if chunk_shape:
            is_complete = dataset.id.get_num_chunks() >= _count_chunks(shape, chunk_shape)
            chunk_bytes = math.prod(chunk_shape) * item_bytes
            # One filter compresses a thousandfold at most. Stacked filters have no such bound.
            if _count_compression_filters(dataset) > 1 or chunk_bytes > _MAX_ITEM_BYTES:
                raise ValueError(f"{name} has chunks that are too large to unpack")
        else:
            is_complete = declared_bytes == 0 or dataset.id.get_storage_size() > 0
        if not is_complete:
            raise ValueError(f"{name} lacks some of its rows")
        self._declared_budget -= max(declared_bytes, _MIN_DATASET_BYTES)
        if self._declared_budget < 0:
            raise ValueError(f"{name} claims more than the file can hold")

    def read_array(
        self, name: str, dataset: h5py.Dataset, max_bytes: int = _MAX_ITEM_BYTES
    ) -> np.ndarray:
        """Checks and reads a dataset that will stay in memory. A scalar dataset gives a scalar."""
        self.check(name, dataset)
        dtype, memory_type = _decode_type(dataset.id.get_type().encode())
        declared_bytes = math.prod(dataset.shape) * dtype.itemsize
        self._resident_budget -= declared_bytes
        if dtype.hasobject and (dataset.shape or not h5py.check_string_dtype(dtype)):
            raise ValueError(f"{name} holds values of no fixed size")
        if declared_bytes > max_bytes or self._resident_budget < 0:
            raise ValueError(f"{name} is larger than any that rtctl writes")
        values: np.ndarray
        if dtype.names and dataset.shape:
            values = np.zeros(dataset.shape, dtype)
            dataset.id.read(h5py.h5s.ALL, h5py.h5s.ALL, values, memory_type)
        else:
            values = dataset[()]
        return values


def _count_chunks(shape: tuple[int, ...], chunk_shape: tuple[int, ...]) -> int:
    """Returns how many chunks it takes to cover `shape`."""
    count = 1
    for length, chunk_length in zip(shape, chunk_shape, strict=True):
        count *= (length + chunk_length - 1) // chunk_length
    return count


def _count_compression_filters(dataset: h5py.Dataset) -> int:
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    return len([code for code in filters if code not in _NON_COMPRESSING_FILTERS])


@lru_cache(maxsize=64)
def _decode_type(encoded_type: bytes) -> tuple[np.dtype, h5py.h5t.TypeID]:
    """Returns the NumPy type and HDF5's in-memory type for a stored type.

    They are cached, because deriving them for a record takes far longer than reading the record.
    """
    dtype = h5py.h5t.decode(encoded_type).dtype
    return dtype, h5py.h5t.py_create(dtype)
