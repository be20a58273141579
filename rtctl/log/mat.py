"""Writes long columns into a MAT file of version 5, one batch at a time.

SciPy's writer needs each variable whole in memory, so `rtctl.log.export` uses this one for the
signals. The codes and the structure are those of MathWorks' "MAT-File Format": a file is a sequence
of elements, and an element is a tag (its type and its size in bytes) followed by its data.
"""

import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import numpy as np

_MI_INT8 = 1
_MI_INT32 = 5
_MI_UINT32 = 6
_MI_MATRIX = 14
_MX_STRUCT_CLASS = 2

_TAG = struct.Struct("=II")  # an element's type and its size in bytes
_ALIGNMENT = 8  # bytes: every element is padded to a multiple of this
_SMALL_ELEMENT_BYTES = 4  # data up to this size are packed into the tag


class _NumberFormat(NamedTuple):
    data_type: int  # miDOUBLE and so on: how the values are stored
    array_class: int  # mxDOUBLE_CLASS and so on: their type in MATLAB


_NUMBER_FORMATS = {  # by NumPy's type code
    "f8": _NumberFormat(data_type=9, array_class=6),
    "f4": _NumberFormat(data_type=7, array_class=7),
    "i1": _NumberFormat(data_type=1, array_class=8),
    "i2": _NumberFormat(data_type=3, array_class=10),
    "i4": _NumberFormat(data_type=5, array_class=12),
    "i8": _NumberFormat(data_type=12, array_class=14),
}


class LongColumn(NamedTuple):
    """A column vector whose values are fetched in batches while it is written."""

    dtype: np.dtype
    rows: int
    batches: Callable[[], Iterable[np.ndarray]]


Variable = LongColumn | Mapping[str, "Variable"]


def write_variable(file: BinaryIO, name: str, value: Variable) -> None:
    """Appends a column, or a struct of columns, to a file that already has its header."""
    if isinstance(value, LongColumn):
        _write_column(file, name, value)
        return
    name_bytes = max(map(len, value)) + 1  # with the terminating NUL
    field_names = b"".join(field.encode().ljust(name_bytes, b"\0") for field in value)
    with _matrix_element(file, name, _MX_STRUCT_CLASS, (1, 1)):
        _write_element(file, _MI_INT32, struct.pack("=i", name_bytes))
        _write_element(file, _MI_INT8, field_names)
        for field_value in value.values():
            write_variable(file, "", field_value)  # the names are in the list above


def _write_column(file: BinaryIO, name: str, column: LongColumn) -> None:
    type_code = column.dtype.str[1:]  # without the byte order
    if type_code not in _NUMBER_FORMATS:
        type_code = "f8"
    number_format = _NUMBER_FORMATS[type_code]
    shape = (column.rows, min(column.rows, 1))
    size = column.rows * np.dtype(type_code).itemsize
    with _matrix_element(file, name, number_format.array_class, shape):
        file.write(_TAG.pack(number_format.data_type, size))
        for batch in column.batches():
            file.write(batch.astype(type_code, copy=False).tobytes())
        file.write(_padding(size))


@contextmanager
def _matrix_element(
    file: BinaryIO, name: str, array_class: int, shape: tuple[int, int]
) -> Iterator[None]:
    """Wraps what is written inside in a matrix element, whose size is filled in at the end."""
    start = file.tell()
    file.write(bytes(_TAG.size))
    _write_element(file, _MI_UINT32, struct.pack("=II", array_class, 0))
    _write_element(file, _MI_INT32, struct.pack("=ii", *shape))
    _write_element(file, _MI_INT8, name.encode())
    yield
    end = file.tell()
    file.seek(start)
    file.write(_TAG.pack(_MI_MATRIX, end - start - _TAG.size))
    file.seek(end)


def _write_element(file: BinaryIO, data_type: int, data: bytes) -> None:
    if len(data) <= _SMALL_ELEMENT_BYTES:
        size_and_type = len(data) << 16 | data_type  # 16 bits each
        file.write(struct.pack("=I4s", size_and_type, data))
    else:
        file.write(_TAG.pack(data_type, len(data)) + data + _padding(len(data)))


def _padding(size: int) -> bytes:
    return bytes(-size % _ALIGNMENT)
