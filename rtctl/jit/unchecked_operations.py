"""Refuses what would take a user's code past `index_checks`: foreign calls, addresses, and views of any extent.

It goes by the types that numba has inferred, so it does not matter how a thing was named or where it came from.
numba's own functions are trusted to use these.
"""

import operator
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import ir
from numba.core.typing.templates import _IntrinsicTemplate, _OverloadFunctionTemplate
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc
from numba.stencils.stencil import StencilFunc

from rtctl.contract import table
from rtctl.errors import InputError, printable
from rtctl.jit.index_checks import Subscript, expression_in, subscript_in, without_none
from rtctl.jit.record import dtype_of

# Is given a function and the types of its arguments.
IndexingTest = Callable[[Callable[..., Any], tuple[Any, ...]], bool]

_LIBRARIES = (Path(numba.__file__).parent, Path(np.__file__).parent)
_TABLE = numba.from_dtype(dtype_of(table.Table))

_FOREIGN_FUNCTIONS = (types.ExternalFunction, types.ExternalFunctionPointer, types.FunctionType)
_POINTERS = (types.CPointer, types.RawPointer, types.ArrayCTypes, types.MemInfoPointer)
_UNCHECKED_FUNCTIONS = (
    numba.carray,
    numba.farray,
    np.lib.stride_tricks.as_strided,
    operator.getitem,
    operator.setitem,
)
_WHOLE_NUMBERS = (types.Integer, types.Boolean, types.IntEnumMember)
_OTHER_INDICES = (types.SliceType, types.EllipsisType, types.NoneType, types.StringLiteral)

_USE_A_HELPER = "write it as a @helper, with arithmetic and `math`"
_USE_BRACKETS = "use the fields of the records, and index an array as array[i] or array[i, j]"
_USE_CELL = "read a Table of the gains with `cell`, `interpolate` or `look_up`"


def refuse_unchecked_operations(
    function: Any,
    kinds: Mapping[str, Any],
    signatures: Mapping[Any, Any],
    indexes_anything: IndexingTest,
) -> None:
    """Raises `InputError`. `function` is numba's IR, `kinds` its variables' types, `signatures` its calls'."""
    for block in function.blocks.values():
        for statement in block.body:
            if _is_in_library(statement.loc.filename) or statement.loc.filename == table.__file__:
                continue
            problem = _problem_with_statement(statement, kinds)
            expression = expression_in(statement)
            if not problem and expression is not None and expression.op == "call":
                problem = _problem_with_call(
                    kinds[expression.func.name], signatures[expression], indexes_anything
                )
            if problem:
                raise InputError(
                    printable(f"{statement.loc.filename}:{statement.loc.line}: {problem}")
                )


def _is_in_library(file: str) -> bool:
    return any(Path(file).is_relative_to(folder) for folder in _LIBRARIES)


def _problem_with_statement(statement: Any, kinds: Mapping[str, Any]) -> str | None:
    if (
        isinstance(statement, ir.SetAttr | ir.StaticSetItem)
        and kinds[statement.target.name] == _TABLE
    ):
        return f"changes a Table: only {_USE_CELL}"
    if (subscript := subscript_in(statement)) and (
        problem := _problem_with_subscript(subscript, kinds)
    ):
        return problem
    if isinstance(statement, ir.Assign):
        return _problem_with_value(without_none(kinds[statement.target.name]), _name_of(statement))
    return None


def _name_of(assignment: Any) -> str:
    """As it stands in the user's text."""
    expression = expression_in(assignment)
    if expression is not None and expression.op == "getattr":
        return str(expression.attr)
    if isinstance(assignment.value, ir.Global | ir.FreeVar | ir.Arg):
        return str(assignment.value.name)
    return "a value"


def _problem_with_subscript(subscript: Subscript, kinds: Mapping[str, Any]) -> str | None:
    container = without_none(kinds[subscript.container.name])
    index = kinds[subscript.index.name]
    if isinstance(container, types.NumpyFlatType):
        return f"indexes .flat, which cannot be checked: {_USE_BRACKETS}"
    if not isinstance(container, types.Buffer):
        return None
    for part in index if isinstance(index, types.BaseTuple) else [index]:
        if not isinstance(without_none(part), _WHOLE_NUMBERS + _OTHER_INDICES):
            return "has an index that is no whole number and no slice, and cannot be checked: loop over its elements"
    return None


def _problem_with_value(kind: Any, name: str) -> str | None:
    if isinstance(kind, types.ObjModeDispatcher):
        return f"enters the interpreter, which a tick may not: {_USE_A_HELPER}"
    if isinstance(kind, _FOREIGN_FUNCTIONS):
        return f"uses {name}, a foreign function, which a tick may not call: {_USE_A_HELPER}"
    if isinstance(kind, _POINTERS):
        return f"uses {name}, a pointer, whose reach cannot be checked: {_USE_BRACKETS}"
    if not isinstance(kind, types.Function):
        return None
    function = kind.typing_key
    if isinstance(function, GUFunc | StencilFunc) or any(
        function is other for other in _UNCHECKED_FUNCTIONS
    ):
        return f"uses {name}, whose reach cannot be checked: {_USE_BRACKETS}"
    if any(_writes_machine_code(function, template) for template in kind.templates):
        return f"uses {name}, which can reach any address, and is for drivers only: {_USE_A_HELPER}"
    return None


def _writes_machine_code(function: Any, template: type) -> bool:
    """Whether it is an `intrinsic`, or a function of the user's with a `lower_builtin`."""
    if issubclass(template, _IntrinsicTemplate):
        return True
    if issubclass(template, _OverloadFunctionTemplate) or not isinstance(function, FunctionType):
        return False
    return not _is_in_library(function.__code__.co_filename)


def _problem_with_call(callee: Any, signature: Any, indexes_anything: IndexingTest) -> str | None:
    reads_table = (
        isinstance(callee, types.Dispatcher)
        and callee.dispatcher.py_func.__module__ == table.__name__
    )
    if reads_table and signature.args[0] != _TABLE:
        return f"takes something else for a Table: {_USE_CELL}"
    ufunc = getattr(callee, "typing_key", None)
    if isinstance(ufunc, DUFunc):  # numba compiles its body in a way of its own, without the checks
        elements = tuple(
            types.unliteral(getattr(kind, "dtype", kind)) for kind in signature.args[: ufunc.nin]
        )
        if indexes_anything(ufunc._dispatcher.py_func, elements):
            return "calls a vectorized function, whose indices cannot be checked: make it a @helper"
    return None
