"""Checks the structure of a MAT file of version 5 to 7. SciPy trusts it, and a wrong tag crashes the interpreter."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

MATRIX, COMPRESSED = 14, 15  # types of element
_DATA = frozenset(
    (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
)  # the types that hold numbers or characters
_CELL, _STRUCT, _OLD_OBJECT, _CHAR, _SPARSE, _FUNCTION, OBJECT = (
    1,
    2,
    3,
    4,
    5,
    16,
    17,
)  # classes of array
_COMPLEX = 0x800
# By class, the elements of data that come before any array inside: flags, dimensions, name, and its own.
_LEADING = {_CELL: 3, _STRUCT: 5, _OLD_OBJECT: 6, _CHAR: 4, _SPARSE: 6, _FUNCTION: 3, OBJECT: 4}
_LEADING |= dict.fromkeys(range(6, 16), 4)


def byte_order(header: bytes) -> str | None:
    """None for version 4, which has no header."""
    return None if b"\0" in header[:4] else {b"IM": "<", b"MI": ">"}.get(header[126:128])


def check_structure(path: Path) -> None:
    """Raises what a damaged file would raise in a careful reader."""
    with path.open("rb") as file:
        order = byte_order(file.read(128))
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            data = memoryview(file.read(min(size, path.stat().st_size)))
            if kind == COMPRESSED:
                data = _unpacked(order, data)
            _check_array(order, data)


def _unpacked(order: str, packed: memoryview) -> memoryview:
    """No further than its tag says, since that size is the one held to the limit."""
    _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(packed[:4096], 8))
    return memoryview(zlib.decompressobj().decompress(packed, 8 + size))[8:]


def _elements(order: str, data: memoryview) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a short one shares its tag's eight bytes
            yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
            at += 8
            continue
        if kind != MATRIX and at + 8 + size > len(data):
            raise ValueError("an array is cut short")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + -size % 8


def _check_array(order: str, data: memoryview) -> None:
    if not (elements := list(_elements(order, data))):
        return
    flags = struct.unpack(f"{order}II", elements[0][1])[0]
    array_class = flags & 0xFF
    holds_arrays = array_class in (_CELL, _STRUCT, _OLD_OBJECT, _FUNCTION, OBJECT)
    leading = _LEADING.get(array_class, 0) + bool(flags & _COMPLEX and not holds_arrays)
    kinds, inside = [kind for kind, _ in elements[:leading]], elements[leading:]
    if array_class not in _LEADING or len(kinds) < leading or not _DATA.issuperset(kinds):
        raise ValueError("an array is damaged")
    if any(kind != MATRIX or not holds_arrays for kind, _ in inside):
        raise ValueError("an array holds more than it should")
    if array_class != OBJECT:
        shape = [length for (length,) in struct.iter_unpack(f"{order}i", elements[1][1])]
        room = (
            len(elements[3][1])
            if array_class == _CHAR
            else len(inside)
            if holds_arrays
            else math.inf
        )
        # A struct without fields and a blank text hold nothing, but SciPy makes room for each of their places.
        if not shape or min(shape) < 0 or math.prod(shape) > max(room, 1 << 16):
            raise ValueError("an array has impossible dimensions")
    for _, array in inside:
        _check_array(order, array)
