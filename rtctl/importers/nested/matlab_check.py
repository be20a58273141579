"""Checks the structure of a MAT file of version 5 to 7, before SciPy reads it.

SciPy's compiled reader trusts the file's tags, and a wrong one can crash the interpreter. With
SciPy 1.17.1, 10 of 300 small uncompressed files, each with one byte changed at random, ended the
process with SIGSEGV or SIGBUS. This check turns that into a refusal. It reads no values.

After its header, a file is a list of elements. Each has a tag, with its type and size, and then its
data, padded to 8 bytes. An array is an element whose data are elements: flags, dimensions, name,
and then its values or the arrays that it holds.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from rtctl.importers.limits import check_bytes
from rtctl.importers.nested.tree import decode_text

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}  # by the header's last two bytes
_TAG_BYTES = 8
_SMALL_TAG_BYTES = 4  # data of up to 4 bytes may take the second half of the tag
_PACKED_BYTES_FOR_TAG = 4096  # of a compressed variable, which are enough to unpack its tag

# Types of element
_ARRAY_TYPE = 14
_COMPRESSED_TYPE = 15
_DATA_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))  # numbers and characters

# An array's flags
_CLASS_MASK = 0xFF
_COMPLEX_FLAG = 0x800

# A struct without fields and a blank text hold nothing, but SciPy allocates each of their places.
_MAX_EMPTY_PLACES = 2**16


class _ArrayClass(IntEnum):
    CELL = 1
    STRUCT = 2
    OLD_OBJECT = 3
    CHAR = 4
    SPARSE = 5
    FUNCTION = 16
    OBJECT = 17


_NUMERIC_CLASSES = range(6, 16)
_CONTAINER_CLASSES = (
    _ArrayClass.CELL,
    _ArrayClass.STRUCT,
    _ArrayClass.OLD_OBJECT,
    _ArrayClass.FUNCTION,
    _ArrayClass.OBJECT,
)
# By class, the number of data elements before any arrays inside. A complex array has one more.
_DATA_ELEMENT_COUNTS: dict[int, int] = {
    _ArrayClass.CELL: 3,
    _ArrayClass.STRUCT: 5,
    _ArrayClass.OLD_OBJECT: 6,
    _ArrayClass.CHAR: 4,
    _ArrayClass.SPARSE: 6,
    _ArrayClass.FUNCTION: 3,
    _ArrayClass.OBJECT: 4,
    **dict.fromkeys(_NUMERIC_CLASSES, 4),
}


class _Element(NamedTuple):
    type: int
    data: memoryview


def check_structure(path: Path) -> dict[str, str]:
    """Checks every variable, and returns the class of each that is an object, by its name.

    Raises `InputError` if the variables would be too large once unpacked, and `ValueError`,
    `struct.error` or `zlib.error` if the file is damaged. Version 4 has no tags, and passes.
    """
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = _BYTE_ORDERS.get(header[_HEADER_BYTES - 2 :])
        is_version_4 = b"\0" in header[:4]
        if is_version_4 or order is None:
            return {}
        contents = memoryview(file.read())
    variables = list(_split_variables(order, contents))
    sizes = [size for _, size in variables]
    check_bytes(path, sum(sizes))
    object_classes = {}
    for variable, size in variables:
        data = variable.data
        if variable.type == _COMPRESSED_TYPE:  # no further than the size that was checked
            unpacked = zlib.decompressobj().decompress(data, _TAG_BYTES + size)
            data = memoryview(unpacked)[_TAG_BYTES:]
        elements = _check_array(order, data)
        if elements and _read_flags(order, elements) & _CLASS_MASK == _ArrayClass.OBJECT:
            _, name, _, matlab_class = (decode_text(bytes(part.data)) for part in elements[:4])
            object_classes[name] = matlab_class
    return object_classes


def _split_variables(order: str, contents: memoryview) -> Iterator[tuple[_Element, int]]:
    """Yields each variable, which has no padding, with the size that it claims once unpacked."""
    position = 0
    while position + _TAG_BYTES <= len(contents):
        element_type, size = struct.unpack_from(f"{order}II", contents, position)
        start = position + _TAG_BYTES
        position = start + size
        data = contents[start:position]
        if element_type == _COMPRESSED_TYPE:
            tag = zlib.decompressobj().decompress(data[:_PACKED_BYTES_FOR_TAG], _TAG_BYTES)
            _, size = struct.unpack(f"{order}II", tag)
        yield _Element(element_type, data), size


def _split_elements(order: str, data: memoryview) -> Iterator[_Element]:
    position = 0
    while position + _TAG_BYTES <= len(data):
        first_word, size = struct.unpack_from(f"{order}II", data, position)
        start = position + _TAG_BYTES
        small_size, element_type = divmod(first_word, 2**16)
        if small_size:
            yield _Element(element_type, data[position + _SMALL_TAG_BYTES : start][:small_size])
            position = start
            continue
        if element_type != _ARRAY_TYPE and start + size > len(data):
            raise ValueError("an array is cut short")
        yield _Element(element_type, data[start : start + size])
        padding = -size % _TAG_BYTES
        position = start + size + padding


def _read_flags(order: str, elements: list[_Element]) -> int:
    flags, _ = struct.unpack(f"{order}II", elements[0].data)
    return int(flags)


def _check_array(order: str, data: memoryview) -> list[_Element]:
    """Checks an array and all arrays inside it, and returns its elements."""
    elements = list(_split_elements(order, data))
    if not elements:
        return elements
    flags = _read_flags(order, elements)
    array_class = flags & _CLASS_MASK
    if array_class not in _DATA_ELEMENT_COUNTS:
        raise ValueError("an array is damaged")
    is_container = array_class in _CONTAINER_CLASSES
    count = _DATA_ELEMENT_COUNTS[array_class]
    if flags & _COMPLEX_FLAG and not is_container:
        count += 1
    data_elements = elements[:count]
    children = elements[count:]
    if len(data_elements) < count or any(part.type not in _DATA_TYPES for part in data_elements):
        raise ValueError("an array is damaged")
    if any(child.type != _ARRAY_TYPE or not is_container for child in children):
        raise ValueError("an array holds more than it should")

    if array_class != _ArrayClass.OBJECT:  # which has no dimensions
        capacity = math.inf
        if array_class == _ArrayClass.CHAR:
            _flags, _dimensions, _name, characters = data_elements[:4]
            capacity = len(characters.data)
        elif is_container:
            capacity = len(children)
        _check_dimensions(order, elements[1], capacity)
    for child in children:
        _check_array(order, child.data)
    return elements


def _check_dimensions(order: str, dimensions: _Element, capacity: float) -> None:
    """Raises if the dimensions claim more places than the array's data could fill."""
    shape = [length for (length,) in struct.iter_unpack(f"{order}i", dimensions.data)]
    if not shape or min(shape) < 0 or math.prod(shape) > max(capacity, _MAX_EMPTY_PLACES):
        raise ValueError("an array has impossible dimensions")
