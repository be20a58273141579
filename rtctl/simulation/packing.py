"""A record whose size follows the rig: a fixed head, and lists of any length behind it.

Compiled code reaches each list through a `Part` field of the head, which holds its offset. The
record holds no address of itself, so a copy of its bytes is a second, independent rig.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Protocol, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from rtctl.contract import Record, helper
from rtctl.jit.pointers import constant, field_address
from rtctl.jit.record import Stored, dtype_of, fields_of, memory_of, offset_of
from rtctl.numerics.arrays import Values

R = TypeVar("R", bound=Record)


class Part(Record):
    """A field of the head that says where a list lies."""

    offset: int  # in bytes, from this field to the first item
    count: int
    stride: int  # in bytes, from one item to the next


class FloatArray(Protocol):
    """Floats that compiled code can index: an array, or a pointer with no length."""

    def __getitem__(self, index: int, /) -> float: ...

    def __setitem__(self, index: int, value: float, /) -> None: ...


def _float_pointer(typing_context: object, address: object) -> tuple[Signature, object]:
    """Defines the numba intrinsic that casts an integer to a pointer to floats."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.int64), generate


floats_at: Callable[[int], FloatArray] = intrinsic(_float_pointer)
"""Gives compiled code the floats at an address. The caller knows how many there are."""


@helper
def address_in(part: Part, index: int) -> int:
    """Returns the address of an item of the list."""
    return field_address(part, "offset") + constant(part.offset) + index * constant(part.stride)


@helper
def count_of(part: Part) -> int:
    """Returns the list's length, with a promise to the lanes that no tick changes it."""
    return constant(part.count)


def pack(head: R, **lists: Sequence[Record] | Values) -> R:
    """Returns a copy of `head` with the lists behind it. Each keyword names a `Part` field.

    A list is a sequence of records, or an array whose rows are the items.
    """
    chunks = [memory_of(head).view(np.uint8)]
    for name, items in lists.items():
        if isinstance(items, np.ndarray):
            new_chunks = [items.ravel().view(np.uint8)]
        else:
            new_chunks = [memory_of(item).view(np.uint8) for item in items]
        offset = sum(map(len, chunks)) - offset_of(head, name)
        stride = sum(map(len, new_chunks)) // max(1, len(items))
        setattr(head, name, Part(offset=offset, count=len(items), stride=stride))
        chunks += new_chunks
    memory = np.concatenate(chunks)
    head_type: type = type(head)
    packed_type = _extend_type(head_type, len(memory) - dtype_of(head).itemsize)
    return cast(R, packed_type.over(memory))


def layout_of(head: Record) -> bytes:
    """Returns the offsets and lengths of the lists, which are equal in records of one layout."""
    names = [name for name, field in fields_of(head).items() if field.base is Part]
    return b"".join(memory_of(head)[name].tobytes() for name in names)


def record_in(packed: Record, name: str, index: int, record_type: type[R]) -> R:
    """Gives Python an item of the list `name`. It is a view, not a copy."""
    part = getattr(packed, name)
    offset = offset_of(packed, name) + part.offset + index * part.stride
    return record_type.over(memory_of(packed).view(np.uint8), offset)


@cache
def _extend_type(head_type: type, extra_bytes: int) -> type[Record]:
    """Returns a subclass of the head's type with room for the lists."""
    storage = Annotated[NDArray[np.uint8], Stored(np.uint8, length=extra_bytes)]
    return type(head_type.__name__, (head_type,), {"__annotations__": {"parts": storage}})
