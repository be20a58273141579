"""What numba lacks: calls through function pointers, raw words, and atomic access to shared memory.

These work only in compiled code, and check nothing. They are for the tick and for drivers: a
user's kernel that uses one is refused.

Each is a numba *intrinsic*. Its definition is called with the types of the arguments, and returns
the signature and a function, `generate`, that emits the LLVM code.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtctl.jit.record import WORD_BYTES, Record, dtype_of

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context as TypingContext
    from numba.core.typing import Signature

    _Values = Sequence[ir.Value]
    _Generator = Callable[[BaseContext, ir.IRBuilder, Signature, _Values], ir.Value | None]
    _Definition = tuple[Signature, _Generator]

R = TypeVar("R", bound=Record)

_INT64 = ir.IntType(64)
_INT32 = ir.IntType(32)

# `rtctl.simd` reads the optimised LLVM code, and needs marks in it that survive the optimiser.
# A mark is an empty piece of inline assembly. These two constraints both mean "the result is the
# operand", and their spelling tells the two marks apart.
CONSTANT = "=r,0"
IN_ALL_RUNS = "=r,0,~{cc}"


def _emit_mark(builder: ir.IRBuilder, value: ir.Value, constraint: str) -> ir.Value:
    """Returns `value`, passed through a mark that costs no machine instruction."""
    prototype = ir.FunctionType(_INT64, [_INT64])
    return builder.asm(prototype, "", constraint, [value], side_effect=False)


def _make_marker(constraint: str) -> Callable[[int], int]:
    """Returns a function for compiled code that marks an integer, and leaves its value alone."""

    def marker(typing: TypingContext, number: types.Type) -> _Definition:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
        ) -> ir.Value:
            (value,) = values
            return _emit_mark(builder, value, constraint)

        return types.int64(types.int64), generate

    return cast(Callable[[int], int], intrinsic(marker))


def _c_arguments(
    context: BaseContext, builder: ir.IRBuilder, tuple_type: types.BaseTuple, packed: ir.Value
) -> list[ir.Value]:
    """Unpacks `*arguments` for a C function.

    Floats pass as doubles, and records as pointers. Integers pass as 64-bit words, which serve as
    narrower ones too.
    """
    arguments = []
    for value_type, value in zip(tuple_type, cgutils.unpack_tuple(builder, packed), strict=True):
        if isinstance(value_type, types.Integer):
            arguments.append(context.cast(builder, value, value_type, types.int64))
        else:
            arguments.append(value)
    return arguments


def _call(typing: TypingContext, address: types.Type, *arguments: types.Type) -> _Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> ir.Value:
        function_address, packed = values
        _, tuple_type = signature.args
        c_arguments = _c_arguments(context, builder, tuple_type, packed)
        prototype = ir.FunctionType(_INT32, [value.type for value in c_arguments])
        function_address = _emit_mark(builder, function_address, CONSTANT)
        function = builder.inttoptr(function_address, prototype.as_pointer())
        return builder.call(function, c_arguments)

    return types.int32(types.int64, types.StarArgTuple.from_types(arguments)), generate


def c_function(name: str, *, available: bool = True) -> Callable[..., int]:
    """Returns a function of the C library, with an int32 result, for compiled code.

    It is linked by name, so the code that calls it can be cached. If it is not `available` on this
    system, a call does nothing and returns -1.
    """

    def external(typing: TypingContext, *arguments: types.Type) -> _Definition:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
        ) -> ir.Value:
            if not available:
                return _INT32(-1)
            (packed,) = values
            (tuple_type,) = signature.args
            c_arguments = _c_arguments(context, builder, tuple_type, packed)
            prototype = ir.FunctionType(_INT32, [value.type for value in c_arguments])
            function = cgutils.get_or_insert_function(builder.module, prototype, name)
            return builder.call(function, c_arguments)

        return types.int32(types.StarArgTuple.from_types(arguments)), generate

    return cast(Callable[..., int], intrinsic(external))


def _field_pointer(
    context: BaseContext,
    builder: ir.IRBuilder,
    record_type: types.Record,
    record: ir.Value,
    name: str,
) -> ir.Value:
    field_type = context.get_data_type(record_type.typeof(name))
    return cgutils.get_record_member(builder, record, record_type.offset(name), field_type)


def _field_address(
    typing: TypingContext, record: types.Record, name: types.StringLiteral
) -> _Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> ir.Value:
        record_value, _ = values
        pointer = _field_pointer(context, builder, record, record_value, name.literal_value)
        return builder.ptrtoint(pointer, _INT64)

    return types.int64(record, name), generate


def _load_acquire(
    typing: TypingContext, record: types.Record, name: types.StringLiteral
) -> _Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> ir.Value:
        record_value, _ = values
        pointer = _field_pointer(context, builder, record, record_value, name.literal_value)
        return builder.load_atomic(pointer, "acquire", align=WORD_BYTES)

    field_type = record.typeof(name.literal_value)
    return field_type(record, name), generate


def _store_release(
    typing: TypingContext, record: types.Record, name: types.StringLiteral, value: types.Type
) -> _Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> None:
        record_value, _, new_value = values
        pointer = _field_pointer(context, builder, record, record_value, name.literal_value)
        builder.store_atomic(new_value, pointer, "release", align=WORD_BYTES)

    field_type = record.typeof(name.literal_value)
    return types.void(record, name, field_type), generate


def _load_word(typing: TypingContext, address: types.Type) -> _Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> ir.Value:
        (source,) = values
        return builder.load(builder.inttoptr(source, _INT64.as_pointer()))

    return types.int64(types.int64), generate


def _store_word(typing: TypingContext, address: types.Type, word: types.Type) -> _Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> None:
        target, value = values
        builder.store(value, builder.inttoptr(target, _INT64.as_pointer()))

    return types.void(types.int64, types.int64), generate


def make_record_cast(record: type[R]) -> Callable[[int], R]:
    """Returns a function for compiled code that casts an address to a `record`, without a copy."""

    def record_at(typing: TypingContext, address: types.Type) -> _Definition:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
        ) -> ir.Value:
            (record_address,) = values
            return builder.inttoptr(record_address, context.get_value_type(signature.return_type))

        record_type = numba.from_dtype(dtype_of(record))
        return record_type(types.int64), generate

    return cast(Callable[[int], R], intrinsic(record_at))


call: Callable[..., int] = intrinsic(_call)
"""call(address, *arguments) runs the C function at `address`, and returns its int32 result."""

constant = _make_marker(CONSTANT)
"""constant(field) returns the field, and promises `rtctl.simd` that no tick changes it."""

in_all_runs = _make_marker(IN_ALL_RUNS)
"""in_all_runs(flag) returns the flag. For runs that step side by side, it is the AND of theirs."""

field_address: Callable[[Record, str], int] = intrinsic(prefer_literal=True)(_field_address)
"""field_address(record, "name") returns the address of a field. The name must be a literal."""

load_acquire: Callable[[Record, str], Any] = intrinsic(prefer_literal=True)(_load_acquire)
"""load_acquire(record, "name") reads an 8-byte field atomically, before any later access."""

store_release: Callable[[Record, str, float], None] = intrinsic(prefer_literal=True)(_store_release)
"""store_release(record, "name", value) writes an 8-byte field atomically, after earlier access."""

load_word: Callable[[int], int] = intrinsic(_load_word)
"""load_word(address) returns the int64 at an address."""

store_word: Callable[[int, int], None] = intrinsic(_store_word)
"""store_word(address, word) writes an int64 to an address."""
