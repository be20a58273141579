"""One record whose size follows the rig: a head, and parts behind it that compiled code reaches by their offsets.

It holds no address of itself, so a copy of its bytes is a second rig.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from rtctl.contract import Record, helper
from rtctl.jit.pointers import constant, field_address
from rtctl.jit.record import Stored, dtype_of, fields_of, memory_of, offset_of

R = TypeVar("R", bound=Record)


class Part(Record):
    """A field of the head."""

    offset: int  # in bytes, from this field
    count: int
    stride: int


def _numbers_at(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), build


numbers_at: Callable[[int], Any] = intrinsic(_numbers_at)
"""For compiled code: the floats at an address, to be indexed. The caller knows how many there are."""


@helper
def address_in(part: Part, index: int) -> int:
    return field_address(part, "offset") + constant(part.offset) + index * constant(part.stride)


@helper
def count_of(part: Part) -> int:
    return constant(part.count)


def packed(head: R, **parts: Sequence[Record] | NDArray[np.float64]) -> R:
    """A copy of `head`, followed by the records, or the array's rows, of each of its `Part` fields."""
    pieces = [memory_of(head).view(np.uint8)]
    for name, items in parts.items():
        rows = (
            [items.ravel()]
            if isinstance(items, np.ndarray)
            else [memory_of(item) for item in items]
        )
        offset = sum(map(len, pieces)) - offset_of(head, name)
        stride = sum(row.nbytes for row in rows) // max(1, len(items))
        setattr(head, name, Part(offset=offset, count=len(items), stride=stride))
        pieces += [row.view(np.uint8) for row in rows]
    whole = np.concatenate(pieces)
    kind: Any = type(head)
    return cast(R, _lengthened(kind, len(whole) - dtype_of(head).itemsize).over(whole))


def parts_of(head: Record) -> bytes:
    """Where they lie, and how long they are."""
    return b"".join(
        memory_of(head)[name].tobytes()
        for name, field in fields_of(head).items()
        if field.base is Part
    )


def record_in(whole: Record, name: str, index: int, kind: type[R]) -> R:
    """For Python; not a copy."""
    part = getattr(whole, name)
    return kind.over(
        memory_of(whole).view(np.uint8), offset_of(whole, name) + part.offset + index * part.stride
    )


@cache
def _lengthened(head: type, size: int) -> Any:
    return type(
        head.__name__,
        (head,),
        {"__annotations__": {"parts": Annotated[Any, Stored(np.uint8, length=size)]}},
    )
