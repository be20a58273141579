"""Lists all that goes into a function's machine code, for `Compiled` to hash.

numba freezes a function's globals, defaults and closure as it compiles. So the list follows those
recursively, beside the bytecode. Two functions that differ in any of it must never share code.

Logs store the fingerprints of users' kernels, and a replay compares them. So the bytes that are
yielded here, and their order, must not change.
"""

import hashlib
import inspect
from collections.abc import Iterable, Iterator
from enum import Enum
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from rtctl.jit.record import Record, dtype_of

_LIBRARIES = ("numba", "numpy", "math")  # their functions count by name alone
_ARITHMETIC_OPTIONS = ("fastmath", "error_model")  # numba's options that change a result
# The types whose `repr` tells their value in full.
_LITERAL_TYPES = (int, float, complex, str, bytes, Enum, np.dtype, numba.types.Type, type(None))

# Bytes make up the fingerprint. A path is a user's source file, and a code object tells where a
# function's lines are: these two count only towards the key of the cache.
Ingredient = bytes | Path | CodeType


def digest_of(parts: Iterable[bytes]) -> str:
    """Returns the SHA-256 of the parts and their lengths, so that 1, 23 differs from 12, 3."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(b"%d:" % len(part))
        digest.update(part)
    return digest.hexdigest()


def code_objects(code: CodeType) -> Iterator[CodeType]:
    """Yields `code`, and the code of every function that is nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


def ingredients(
    value: Any, visited: set[int], attribute_names: tuple[str, ...] = ()
) -> Iterator[Ingredient]:
    """Yields the ingredients of a function, or of any value that compiled code refers to.

    `visited` ends the recursion, and starts as an empty set. If `value` is a module, only its
    attributes among `attribute_names` count: those are the names that the referring code uses.
    """
    # `numba.vectorize` makes a DUFunc. It is known by name, since its module is slow to import.
    if type(value).__name__ == "DUFunc":
        declared_types = value.types if value._frozen else None
        yield repr(declared_types).encode()
        value = value._dispatcher
    if hasattr(value, "py_func"):  # a jitted function
        yield _jit_settings(value)
        value = value.py_func
    elif hasattr(value, "_defn"):  # a numba intrinsic
        value = value._defn

    if isinstance(value, ModuleType):
        yield from _module_ingredients(value, visited, attribute_names)
    elif isinstance(value, FunctionType):
        yield from _function_ingredients(value, visited)
    elif isinstance(value, tuple):
        field_names = getattr(value, "_fields", None)
        yield repr((len(value), field_names)).encode()
        for item in value:
            yield from ingredients(item, visited)
    else:
        yield _constant_bytes(value)


def _jit_settings(dispatcher: numba.core.dispatcher.Dispatcher) -> bytes:
    """Returns how a function is jitted. The same bytecode gives other code with other settings."""
    target_options = getattr(dispatcher, "targetoptions", {})
    options = [target_options.get(name) for name in _ARITHMETIC_OPTIONS]
    declared_signatures = None
    if not getattr(dispatcher, "_can_compile", True):
        declared_signatures = dispatcher.signatures
    return repr((options, declared_signatures, getattr(dispatcher, "locals", None))).encode()


def _is_library(module_name: str) -> bool:
    package, _, _ = module_name.partition(".")
    return package in _LIBRARIES


def _module_ingredients(
    module: ModuleType, visited: set[int], attribute_names: tuple[str, ...]
) -> Iterator[Ingredient]:
    yield module.__name__.encode()
    visit = hash((id(module), attribute_names))  # other code may use other attributes of it
    if _is_library(module.__name__) or visit in visited:
        return
    visited.add(visit)
    for name in attribute_names:
        if name in vars(module):
            yield from ingredients(vars(module)[name], visited, attribute_names)


def _function_ingredients(function: FunctionType, visited: set[int]) -> Iterator[Ingredient]:
    yield function.__qualname__.encode()
    module_name = function.__module__ or ""
    if id(function) in visited or _is_library(module_name):
        return
    visited.add(id(function))

    yield function.__code__
    if not module_name.startswith("rtctl."):
        yield Path(function.__code__.co_filename)
    for code in code_objects(function.__code__):
        constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        yield code.co_code + repr((code.co_names, constants)).encode()
        for name in code.co_names:
            if name in function.__globals__:
                yield from ingredients(function.__globals__[name], visited, code.co_names)
    yield from ingredients(function.__defaults__, visited)
    for cell in function.__closure__ or ():
        yield from ingredients(cell.cell_contents, visited, function.__code__.co_names)


def _constant_bytes(value: object) -> bytes:
    """Returns the bytes that stand for a constant, and none for what numba could not freeze."""
    if isinstance(value, np.ndarray | np.generic):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(value, _LITERAL_TYPES):
        return repr(value).encode()
    if inspect.isclass(value) and issubclass(value, Enum):
        return repr(list(value)).encode()
    if inspect.isclass(value) and issubclass(value, Record):
        return repr(dtype_of(value)).encode()
    if callable(value):  # such as a NumPy ufunc, or the class of a named tuple
        return repr((getattr(value, "__name__", ""), getattr(value, "_fields", None))).encode()
    return b""
