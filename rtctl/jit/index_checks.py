"""Puts a check before each use of an index, as numba turns a typed function into LLVM code.

numba's own `boundscheck` would raise, and tell neither the line nor the index. These checks return what `bad_index`
describes. LLVM removes those that it can prove, as in a loop over `range(len(array))`. A slice needs none: as in
Python, it is cut to fit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, lowering
from numba.np.ufunc.dufunc import DUFunc

from rtctl.jit.bad_index import HIGHEST_INDEX, LAST_LINE, LINE_BITS, LOWEST_INDEX, UNLISTED_FILE

_WORD = llvm.IntType(64)
_STATUS = llvm.IntType(32)


class Subscript(NamedTuple):
    """The variables of `container[index]`."""

    container: Any
    index: Any


def subscript_in(statement: Any) -> Subscript | None:
    """That of a statement in numba's IR which reads or writes an element."""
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


def expression_in(statement: Any) -> Any:
    if isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr):
        return statement.value
    return None


def without_none(kind: Any) -> Any:
    return kind.type if isinstance(kind, types.Optional) else kind


class _Freeze(llvm.Instruction):  # type: ignore[misc]
    """LLVM takes int(NaN), or a sum that overflows, for any number that suits it. This pins it to one."""

    def __init__(self, block: Any, value: Any) -> None:
        super().__init__(block, value.type, "freeze", [value])

    def descr(self, text: list[str]) -> None:
        (value,) = self.operands
        text.append(f"freeze {value.type} {value.get_reference()}\n")


class CheckedLower(lowering.Lower):  # type: ignore[misc]
    files: Sequence[str] = ()  # a bad index is reported by the position of its file among these
    has_checks = False

    def init(self) -> None:
        super().init()
        self._checked_indices: dict[str, Any] = {}  # by variable, for the statement at hand

    def lower_inst(self, statement: Any) -> None:
        if subscript := subscript_in(statement):
            self._check_subscript(subscript)
        elif expression := expression_in(statement):
            self._check_elementwise(expression)
        super().lower_inst(statement)
        self._checked_indices.clear()

    def loadvar(self, name: str) -> Any:
        """The access uses the very value that was checked."""
        if name in self._checked_indices:
            return self._checked_indices[name]
        return super().loadvar(name)

    def _check_subscript(self, subscript: Subscript) -> None:
        sizes = self._shape_of(subscript.container)
        if not sizes:
            return
        name = subscript.index.name
        kind = self.typeof(name)
        value = self.loadvar(name)
        if not isinstance(kind, types.BaseTuple):
            self._checked_indices[name] = self._checked(value, kind, sizes[0])
            return
        # In a[i, None, ..., j], None stands for no dimension, and the dots for all that are left over.
        explicit = sum(part not in (types.none, types.ellipsis) for part in kind)
        dimension = 0
        for position, part in enumerate(kind):
            if part == types.ellipsis:
                dimension += len(sizes) - explicit
            elif part != types.none:
                index = self._checked(
                    self.builder.extract_value(value, position), part, sizes[dimension]
                )
                value = self.builder.insert_value(value, index, position)
                dimension += 1
        self._checked_indices[name] = value

    def _check_elementwise(self, expression: Any) -> None:
        """In `a += b` and `np.add(a, b, a)`, numba reads as many elements of each operand as the result has."""
        if expression.op == "inplace_binop":
            operands = [expression.lhs, expression.rhs]
            results = [expression.lhs]
        elif expression.op == "call":
            ufunc = getattr(self.typeof(expression.func.name), "typing_key", None)
            if not isinstance(ufunc, np.ufunc | DUFunc):
                return
            operands = [*expression.args, *(variable for _, variable in expression.kws)]
            results = operands[ufunc.nin :]
        else:
            return
        shapes = {variable.name: self._shape_of(variable, types.Buffer) for variable in operands}
        for result in results:
            for shape in shapes.values():
                for needed, size in zip(
                    reversed(shapes[result.name]), reversed(shape), strict=False
                ):
                    is_short = self.builder.icmp_signed("<", size, needed)
                    is_not_broadcast = self.builder.icmp_signed("!=", size, _WORD(1))
                    self._return_if(self.builder.and_(is_short, is_not_broadcast), size, size)

    def _shape_of(self, variable: Any, among: Any = (types.Buffer, types.BaseTuple)) -> list[Any]:
        """The size of each dimension. Empty for what is not `among` those kinds of container."""
        kind = without_none(self.typeof(variable.name))
        if not isinstance(kind, among):
            return []
        if isinstance(kind, types.BaseTuple):
            return [_WORD(len(kind))]
        value = self.context.cast(
            self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind
        )
        array = self.context.make_array(kind)(self.context, self.builder, value)
        return list(cgutils.unpack_tuple(self.builder, array.shape, kind.ndim))

    def _checked(self, value: Any, kind: Any, size: Any) -> Any:
        """Returns the index to use. Python's -size to -1 are valid."""
        if not isinstance(without_none(kind), types.Integer | types.Boolean | types.IntEnumMember):
            return value
        builder = self.builder
        if not isinstance(value, llvm.Constant):
            value = _Freeze(builder.block, value)
            builder._insert(value)
        index = self.context.cast(builder, value, kind, types.intp)
        if getattr(without_none(kind), "signed", True):
            is_outside = builder.icmp_unsigned(
                ">=", builder.add(index, size), builder.add(size, size)
            )
        else:
            is_outside = builder.icmp_unsigned(">=", index, size)
        self._return_if(is_outside, index, size)
        return value

    def _return_if(self, is_outside: Any, index: Any, size: Any) -> None:
        self.has_checks = True
        builder = self.builder
        file = (
            self.files.index(self.loc.filename)
            if self.loc.filename in self.files
            else UNLISTED_FILE
        )
        status = (min(file, UNLISTED_FILE) + 1) << LINE_BITS | min(self.loc.line, LAST_LINE)
        with cgutils.if_unlikely(builder, is_outside):
            for comparison, bound in (("<", _WORD(LOWEST_INDEX)), (">", _WORD(HIGHEST_INDEX))):
                index = builder.select(builder.icmp_signed(comparison, index, bound), bound, index)
            word = builder.or_(builder.shl(index, _WORD(32)), size)
            slot = self.call_conv._get_excinfo_argument(builder.function)
            builder.store(builder.inttoptr(word, slot.type.pointee), slot)
            builder.ret(_STATUS(status))
