"""Puts a bounds check before each use of an index, as numba lowers a typed function to LLVM code.

numba's own `boundscheck` would raise, and tell neither the line nor the index. These checks return
what `bad_index` describes. LLVM removes those that it can prove, as in a loop over
`range(len(array))`. A slice needs no check: as in Python, it is cut to fit.

In this module `ir` is numba's intermediate form, and `llvm` the LLVM code that is being built.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, lowering
from numba.np.ufunc.dufunc import DUFunc

from rtctl.jit.bad_index import (
    HIGHEST_INDEX,
    LAST_LINE,
    LINE_BITS,
    LOWEST_INDEX,
    SIZE_BITS,
    UNLISTED_FILE,
)

INTEGER_TYPES = (types.Integer, types.Boolean, types.IntEnumMember)  # the indices that are checked
_INT64 = llvm.IntType(64)
_INT32 = llvm.IntType(32)


class Subscript(NamedTuple):
    """The variables of `container[index]`."""

    container: ir.Var
    index: ir.Var


def subscript_in(statement: ir.Stmt) -> Subscript | None:
    """Returns the subscript of a statement that reads or writes an element, and else None."""
    if isinstance(statement, ir.SetItem):
        return Subscript(statement.target, statement.index)
    if isinstance(statement, ir.StaticSetItem):
        return Subscript(statement.target, statement.index_var)
    expression = expression_in(statement)
    if expression is None:
        return None
    if expression.op in ("getitem", "typed_getitem"):
        return Subscript(expression.value, expression.index)
    if expression.op == "static_getitem" and expression.index_var is not None:
        return Subscript(expression.value, expression.index_var)
    return None


def expression_in(statement: ir.Stmt) -> ir.Expr | None:
    """Returns the right-hand side of `variable = expression`, and None for other statements."""
    if isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr):
        return statement.value
    return None


def unwrap_optional(numba_type: types.Type) -> types.Type:
    """Returns T for the type "T or None", and any other type as it is."""
    if isinstance(numba_type, types.Optional):
        return numba_type.type
    return numba_type


class _Freeze(llvm.Instruction):  # type: ignore[misc]
    """LLVM's `freeze` instruction, which llvmlite lacks.

    int(NaN), or a sum that overflows, is a *poison* value: LLVM may take it for one number in the
    check and for another in the access. Freezing it pins it to one.
    """

    def __init__(self, block: llvm.Block, value: llvm.Value) -> None:
        super().__init__(block, value.type, "freeze", [value])

    def descr(self, text: list[str]) -> None:
        (value,) = self.operands
        text.append(f"freeze {value.type} {value.get_reference()}\n")


class CheckedLower(lowering.Lower):  # type: ignore[misc]
    """numba's lowering, with the checks. It overrides `init`, `lower_inst` and `loadvar`."""

    files: Sequence[str] = ()  # a check reports its file as a position in these
    has_checks = False  # whether it has emitted any

    def init(self) -> None:
        super().init()
        # The checked index of the statement that is being lowered, by the name of its variable.
        self._checked_indices: dict[str, llvm.Value] = {}

    def lower_inst(self, statement: ir.Stmt) -> None:
        subscript = subscript_in(statement)
        expression = expression_in(statement)
        if subscript is not None:
            self._check_subscript(subscript)
        elif expression is not None:
            self._check_elementwise(expression)
        super().lower_inst(statement)
        self._checked_indices.clear()

    def loadvar(self, name: str) -> llvm.Value:
        """Returns a variable's value. For an index, that is the very value that was checked."""
        if name in self._checked_indices:
            return self._checked_indices[name]
        return super().loadvar(name)

    def _check_subscript(self, subscript: Subscript) -> None:
        """Checks the index, or each index of a tuple, against the size of its dimension."""
        shape = self._shape_of(subscript.container, (types.Buffer, types.BaseTuple))
        if not shape:
            return
        name = subscript.index.name
        index_type = self.typeof(name)
        value = self.loadvar(name)
        if not isinstance(index_type, types.BaseTuple):
            self._checked_indices[name] = self._check_index(value, index_type, shape[0])
            return

        # In a[i, None, ..., j], None takes no dimension, and the dots take all that are left over.
        explicit_parts = [part for part in index_type if part not in (types.none, types.ellipsis)]
        dimension = 0
        for position, part_type in enumerate(index_type):
            if part_type == types.ellipsis:
                dimension += len(shape) - len(explicit_parts)
            elif part_type != types.none:
                index = self.builder.extract_value(value, position)
                index = self._check_index(index, part_type, shape[dimension])
                value = self.builder.insert_value(value, index, position)
                dimension += 1
        self._checked_indices[name] = value

    def _check_elementwise(self, expression: ir.Expr) -> None:
        """Checks the shapes in `a += b` and `np.add(a, b, a)`.

        numba reads as many elements of each operand as the result has, even of a shorter operand.
        """
        if expression.op == "inplace_binop":
            operands = [expression.lhs, expression.rhs]
            results = [expression.lhs]
        elif expression.op == "call":
            ufunc = getattr(self.typeof(expression.func.name), "typing_key", None)
            if not isinstance(ufunc, np.ufunc | DUFunc):
                return
            keyword_operands = [variable for _, variable in expression.kws]
            operands = [*expression.args, *keyword_operands]
            results = operands[ufunc.nin :]
        else:
            return
        shapes = {operand.name: self._shape_of(operand, (types.Buffer,)) for operand in operands}
        for result in results:
            for shape in shapes.values():
                self._check_broadcast(shape, shapes[result.name])

    def _check_broadcast(self, shape: list[llvm.Value], result_shape: list[llvm.Value]) -> None:
        """Checks that no dimension, counted from the last, is too short, unless its size is 1."""
        for size, result_size in zip(reversed(shape), reversed(result_shape), strict=False):
            is_short = self.builder.icmp_signed("<", size, result_size)
            is_not_broadcast = self.builder.icmp_signed("!=", size, _INT64(1))
            is_outside = self.builder.and_(is_short, is_not_broadcast)
            self._return_if(is_outside, index=size, size=size)

    def _shape_of(self, variable: ir.Var, container_types: tuple[type, ...]) -> list[llvm.Value]:
        """Returns the size of each dimension, or nothing if it is not of `container_types`."""
        declared_type = self.typeof(variable.name)
        container_type = unwrap_optional(declared_type)
        if not isinstance(container_type, container_types):
            return []
        if isinstance(container_type, types.BaseTuple):
            return [_INT64(len(container_type))]
        value = self.loadvar(variable.name)
        value = self.context.cast(self.builder, value, declared_type, container_type)
        array = self.context.make_array(container_type)(self.context, self.builder, value)
        return list(cgutils.unpack_tuple(self.builder, array.shape))

    def _check_index(
        self, value: llvm.Value, index_type: types.Type, size: llvm.Value
    ) -> llvm.Value:
        """Checks -size <= index < size, as Python does, and returns the value for the access."""
        plain_type = unwrap_optional(index_type)
        is_signed = getattr(plain_type, "signed", True)
        if not isinstance(plain_type, INTEGER_TYPES):
            return value
        builder = self.builder
        if not isinstance(value, llvm.Constant):
            value = _Freeze(builder.block, value)
            builder._insert(value)
        index = self.context.cast(builder, value, index_type, types.intp)
        if is_signed:
            # One unsigned comparison tests both ends of 0 <= index + size < 2 size.
            shifted_index = builder.add(index, size)
            is_outside = builder.icmp_unsigned(">=", shifted_index, builder.add(size, size))
        else:
            is_outside = builder.icmp_unsigned(">=", index, size)
        self._return_if(is_outside, index, size)
        return value

    def _return_if(self, is_outside: llvm.Value, index: llvm.Value, size: llvm.Value) -> None:
        """Emits a branch that returns the status and the word which `bad_index` describes."""
        self.has_checks = True
        builder = self.builder
        with cgutils.if_unlikely(builder, is_outside):
            lowest = _INT64(LOWEST_INDEX)
            highest = _INT64(HIGHEST_INDEX)
            index = builder.select(builder.icmp_signed("<", index, lowest), lowest, index)
            index = builder.select(builder.icmp_signed(">", index, highest), highest, index)
            word = builder.or_(builder.shl(index, _INT64(SIZE_BITS)), size)
            exception_slot = self.call_conv._get_excinfo_argument(builder.function)
            builder.store(builder.inttoptr(word, exception_slot.type.pointee), exception_slot)
            builder.ret(_INT32(self._status_of_line()))

    def _status_of_line(self) -> int:
        """Returns the status that encodes the file and the line which are being lowered."""
        file_number = UNLISTED_FILE
        if self.loc.filename in self.files:
            file_number = min(self.files.index(self.loc.filename), UNLISTED_FILE)
        line = min(self.loc.line, LAST_LINE)
        return int(((file_number + 1) << LINE_BITS) | line)
