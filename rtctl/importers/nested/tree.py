"""What a file of named arrays holds, whatever its format. A struct or a group is a dict, and a text a str."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.importers.limits import MOST_DEPTH
from rtctl.importers.text.stamps import since_2020


@dataclass
class StoredArray:
    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    attributes: dict[str, Any] = field(default_factory=dict)
    dated: bool = False
    is_complex: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class Items:
    """A struct array's elements, or a cell array's cells."""

    items: list["Node"]
    cells: bool = False
    by_reference: bool = False


@dataclass
class Other:
    what: str
    matlab_class: str = ""


class Opened(dict[str, "Node"]):
    """A MATLAB object's contents."""


Node = StoredArray | Items | Other | dict[str, "Node"] | str


def of_array(value: Any, depth: int = 0) -> Node:
    """From NumPy, or from SciPy's reader of MAT files."""
    if depth > MOST_DEPTH:
        return Other("nested too deeply")
    if not isinstance(value, np.ndarray):
        return value if isinstance(value, str) else Other(type(value).__name__)
    if type(value).__name__ == "MatlabOpaque":
        names = [
            own.decode(errors="replace") if isinstance(own, bytes) else own
            for own in value.ravel()[0]
        ]
        return matlab_object([own for own in names if isinstance(own, str)][-1])
    if value.dtype.names and not value.dtype.hasobject:
        return {name: of_array(value[name], depth + 1) for name in value.dtype.names}
    if value.dtype.names:
        structs: list[Node] = [
            {key: of_array(own[key], depth + 1) for key in own.dtype.names} for own in value.ravel()
        ]
        return structs[0] if len(structs) == 1 else Items(structs)
    if value.dtype.kind in "US":
        texts: list[Node] = [
            own.decode(errors="replace") if isinstance(own, bytes) else own
            for own in value.ravel().tolist()
        ]
        return Items(texts, cells=True) if len(texts) > 1 else next(iter(texts), "")
    if value.dtype.kind == "O":
        return Items([of_array(own, depth + 1) for own in value.ravel(order="F")], cells=True)
    return of_numbers(value)


def of_numbers(value: NDArray[Any]) -> Node:
    if value.dtype.kind == "M":
        return StoredArray(value.shape, lambda: since_2020(value), dated=True)
    if value.dtype.kind == "m":
        return StoredArray(value.shape, lambda: value / np.timedelta64(1, "s"), {"unit": "s"})
    if value.dtype.kind == "c":
        return StoredArray(value.shape, lambda: value, is_complex=True)
    return (
        StoredArray(value.shape, lambda: value)
        if value.dtype.kind in "fiub"
        else Other("not real numbers")
    )


def matlab_object(name: str) -> Other:
    return Other(f"a MATLAB {name} object", name)


def number_in(node: Any) -> float | None:
    if isinstance(node, StoredArray) and node.size == 1 and not node.dated and not node.is_complex:
        return float(np.ravel(node.load())[0])
    return float(node) if isinstance(node, int | float) else None


def text_in(node: Any) -> str:
    if isinstance(node, Items) and len(node.items) == 1:
        return text_in(node.items[0])
    return " ".join(node[:200].split()) if isinstance(node, str) else ""


def texts_in(node: Any) -> list[str]:
    items = node.items if isinstance(node, Items) else node if isinstance(node, list) else []
    return [text_in(own) for own in items] if all(isinstance(own, str) for own in items) else []
