"""The contents of a file of named arrays, whatever its format.

A struct or a group is a dict of nodes, and a text is a str.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.importers.limits import MAX_DEPTH
from rtctl.importers.text.stamps import datetimes_to_seconds
from rtctl.importers.titles import MAX_TITLE_LENGTH

REAL_KINDS = "fiub"  # NumPy's codes for floats, integers and booleans

Attribute = str | int | float | list[str]


@dataclass
class StoredArray:
    """An array of numbers, which is loaded only once its size has been checked."""

    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    attributes: dict[str, Attribute] = field(default_factory=dict)
    is_time_of_day: bool = False
    is_complex: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class NodeList:
    """A struct array's elements, or a cell array's cells."""

    items: list["Node"]
    is_cell_array: bool = False
    is_by_reference: bool = False  # it was a list of HDF5 references


@dataclass
class Unreadable:
    """Something that holds no signal that rtctl can read."""

    description: str  # completes "left out, as ..."
    matlab_class: str = ""


class ObjectContents(dict[str, "Node"]):
    """The contents of a MATLAB object."""


Node = StoredArray | NodeList | Unreadable | dict[str, "Node"] | str


def to_node(value: object, depth: int = 0) -> Node:
    """Converts what NumPy, or SciPy's reader of MAT files, returns."""
    if depth > MAX_DEPTH:
        return Unreadable("nested too deeply")
    if isinstance(value, str):
        return value
    if not isinstance(value, np.ndarray):
        return Unreadable(type(value).__name__)
    if type(value).__name__ == "MatlabOpaque":  # its last text is its class
        texts = [decode_text(part) for part in value.ravel()[0] if isinstance(part, str | bytes)]
        return matlab_object(texts[-1])
    names = value.dtype.names
    if names and not value.dtype.hasobject:  # a table with named columns
        return {name: to_node(value[name], depth + 1) for name in names}
    if names:
        structs = [_struct_to_node(struct, names, depth + 1) for struct in value.ravel()]
        return structs[0] if len(structs) == 1 else NodeList(structs)
    if value.dtype.kind in "US":
        texts = list(map(decode_text, value.ravel().tolist()))
        if len(texts) > 1:
            return NodeList(list(texts), is_cell_array=True)
        return "".join(texts)
    if value.dtype.kind == "O":
        cells = [to_node(cell, depth + 1) for cell in value.ravel(order="F")]
        return NodeList(cells, is_cell_array=True)
    return _numbers_to_node(value)


def _struct_to_node(struct: np.void, names: tuple[str, ...], depth: int) -> Node:
    return {name: to_node(struct[name], depth) for name in names}


def _numbers_to_node(array: NDArray[Any]) -> Node:
    kind = array.dtype.kind
    if kind == "M":  # dates
        return StoredArray(array.shape, lambda: datetimes_to_seconds(array), is_time_of_day=True)
    if kind == "m":  # durations
        return StoredArray(array.shape, lambda: array / np.timedelta64(1, "s"), {"unit": "s"})
    if kind == "c" or kind in REAL_KINDS:
        return StoredArray(array.shape, lambda: array, is_complex=kind == "c")
    return Unreadable("not real numbers")


def decode_text(text: object) -> str:
    """Returns a name or an attribute as a str. These formats store them as ASCII or UTF-8."""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)


def matlab_object(matlab_class: str) -> Unreadable:
    return Unreadable(f"a MATLAB {matlab_class} object", matlab_class)


def children_of(node: Node) -> list[Node]:
    """Returns the fields of a struct or the items of a list, and nothing for any other node."""
    if isinstance(node, dict):
        return list(node.values())
    if isinstance(node, NodeList):
        return node.items
    return []


def as_number(node: Node | Attribute | None) -> float | None:
    """Returns the value of a real scalar, or None."""
    if isinstance(node, int | float):
        return float(node)
    if not isinstance(node, StoredArray) or node.size != 1:
        return None
    if node.is_time_of_day or node.is_complex:
        return None
    return float(np.ravel(node.load())[0])


def as_text(node: Node | Attribute | None) -> str:
    """Returns a single text, on one line and no longer than a title, or ""."""
    if isinstance(node, NodeList) and len(node.items) == 1:
        return as_text(node.items[0])
    if isinstance(node, str):
        return " ".join(node[:MAX_TITLE_LENGTH].split())
    return ""


def as_texts(node: Node | Attribute | None) -> list[str]:
    """Returns the items of a list that holds only texts, or else an empty list."""
    items = node.items if isinstance(node, NodeList) else node
    if isinstance(items, list) and all(isinstance(item, str) for item in items):
        return list(map(as_text, items))
    return []
