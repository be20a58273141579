"""Writes long columns into a MAT file of version 5, a batch at a time. SciPy's writer needs each variable whole."""

import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The numbers are those of MathWorks' "MAT-File Format".
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14
_STRUCT_CLASS = 2
_TYPE_AND_CLASS = {
    "f8": (9, 6),
    "f4": (7, 7),
    "i1": (1, 8),
    "i2": (3, 10),
    "i4": (5, 12),
    "i8": (12, 14),
}


class LongColumn(NamedTuple):
    dtype: np.dtype[Any]
    rows: int
    batches: Callable[[], Iterable[NDArray[Any]]]


Variable = LongColumn | Mapping[str, "Variable"]


def write_variable(file: BinaryIO, name: str, value: Variable) -> None:
    """Appends a column, or a struct of them, to a file that has its header. A struct's fields have no `name`."""
    if isinstance(value, LongColumn):
        _write_column(file, name, value)
        return
    width = max(map(len, value)) + 1
    with _matrix(file, name, _STRUCT_CLASS, (1, 1)):
        _write_element(file, _INT32, struct.pack("=i", width))
        _write_element(file, _INT8, b"".join(field.encode().ljust(width, b"\0") for field in value))
        for field in value.values():
            write_variable(file, "", field)


def _write_column(file: BinaryIO, name: str, column: LongColumn) -> None:
    code = column.dtype.str[1:] if column.dtype.str[1:] in _TYPE_AND_CLASS else "f8"
    data_type, array_class = _TYPE_AND_CLASS[code]
    with _matrix(file, name, array_class, (column.rows, min(column.rows, 1))):
        size = column.rows * np.dtype(code).itemsize
        file.write(struct.pack("=II", data_type, size))
        for batch in column.batches():
            file.write(batch.astype(code, copy=False).tobytes())
        file.write(bytes(-size % 8))


@contextmanager
def _matrix(file: BinaryIO, name: str, array_class: int, shape: tuple[int, int]) -> Iterator[None]:
    """Its size comes first, and is filled in last."""
    start = file.tell()
    file.write(bytes(8))
    _write_element(file, _UINT32, struct.pack("=II", array_class, 0))
    _write_element(file, _INT32, struct.pack("=ii", *shape))
    _write_element(file, _INT8, name.encode())
    yield
    end = file.tell()
    file.seek(start)
    file.write(struct.pack("=II", _MATRIX, end - start - 8))
    file.seek(end)


def _write_element(file: BinaryIO, data_type: int, data: bytes) -> None:
    if len(data) <= 4:  # the format has a short form for these
        file.write(struct.pack("=I4s", len(data) << 16 | data_type, data))
    else:
        file.write(struct.pack("=II", data_type, len(data)) + data + bytes(-len(data) % 8))
