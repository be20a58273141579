"""What numba lacks: calls through function pointers, raw words, and ordered access to shared memory."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtctl.jit.record import Record, dtype_of

R = TypeVar("R", bound=Record)
_I64 = ir.IntType(64)
CONSTANT, IN_ALL_RUNS = "=r,0", "=r,0,~{cc}"  # two ways to say that a register stays as it is


def _as_c(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Floats as doubles, records as pointers, integers as 64-bit words (which serve as narrower ones too)."""
    return [
        context.cast(builder, value, kind, types.int64)
        if isinstance(kind, types.Integer)
        else value
        for kind, value in zip(kinds, values, strict=True)
    ]


def _marked(builder: Any, value: Any, mark: str) -> Any:
    """An instruction that is no code, and that the optimiser leaves where it is."""
    return builder.asm(ir.FunctionType(_I64, [_I64]), "", mark, [value], side_effect=False)


def _marker(mark: str) -> Callable[[int], int]:
    def marker(typing: Any, number: Any) -> Any:
        return types.int64(types.int64), lambda context, builder, signature, values: _marked(
            builder, values[0], mark
        )

    return cast(Callable[[int], int], intrinsic(marker))


def _call(typing: Any, address: Any, *arguments: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = _as_c(
            context, builder, signature.args[1], cgutils.unpack_tuple(builder, values[1])
        )
        prototype = ir.FunctionType(ir.IntType(32), [value.type for value in passed])
        return builder.call(
            builder.inttoptr(_marked(builder, values[0], CONSTANT), prototype.as_pointer()), passed
        )

    return types.int32(types.int64, types.StarArgTuple.from_types(arguments)), build


def _field_pointer(context: Any, builder: Any, kind: Any, record: Any, name: str) -> Any:
    element = context.get_data_type(kind.typeof(name))
    return cgutils.get_record_member(builder, record, kind.offset(name), element)


def _field_address(typing: Any, record: Any, name: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(
            _field_pointer(context, builder, record, values[0], name.literal_value), _I64
        )

    return types.int64(record, name), build


def _load_acquire(typing: Any, record: Any, name: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _field_pointer(context, builder, record, values[0], name.literal_value)
        return builder.load_atomic(pointer, "acquire", 8)

    return record.typeof(name.literal_value)(record, name), build


def _store_release(typing: Any, record: Any, name: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _field_pointer(context, builder, record, values[0], name.literal_value)
        builder.store_atomic(values[2], pointer, "release", 8)

    return types.void(record, name, record.typeof(name.literal_value)), build


def _load_word(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.inttoptr(values[0], _I64.as_pointer()))

    return types.int64(types.int64), build


def _store_word(typing: Any, address: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[1], builder.inttoptr(values[0], _I64.as_pointer()))

    return types.void(types.int64, types.int64), build


def locator(record: type[R]) -> Callable[[int], R]:
    """A function for compiled code that gives the `record` lying at an address."""

    def record_at(typing: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

        return numba.from_dtype(dtype_of(record))(types.int64), build

    return cast(Callable[[int], R], intrinsic(record_at))


def c_function(name: str, *, available: bool = True) -> Callable[..., int]:
    """A function of the C library, for compiled code. Linked by name, so the code stays cacheable.

    Where it is not `available`, a call does nothing and gives -1.
    """

    def external(typing: Any, *arguments: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if not available:
                return ir.IntType(32)(-1)
            passed = _as_c(
                context, builder, signature.args[0], cgutils.unpack_tuple(builder, values[0])
            )
            prototype = ir.FunctionType(ir.IntType(32), [value.type for value in passed])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, prototype, name), passed
            )

        return types.int32(types.StarArgTuple.from_types(arguments)), build

    return cast(Callable[..., int], intrinsic(external))


call: Callable[..., int] = intrinsic(_call)
"""call(address, *arguments): runs the C function at `address` and gives its int32 result."""
constant = _marker(CONSTANT)
"""constant(field) is the field, with a promise to the code for many runs that no tick changes it."""
in_all_runs = _marker(IN_ALL_RUNS)
"""in_all_runs(flag) is the flag. For runs that step side by side, it is 1 only if all of theirs are."""
field_address: Callable[[Record, str], int] = intrinsic(prefer_literal=True)(_field_address)
load_acquire: Callable[[Record, str], Any] = intrinsic(prefer_literal=True)(_load_acquire)
store_release: Callable[[Record, str, Any], None] = intrinsic(prefer_literal=True)(_store_release)
load_word: Callable[[int], int] = intrinsic(_load_word)
store_word: Callable[[int, int], None] = intrinsic(_store_word)
