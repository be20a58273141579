"""All that goes into a function's machine code. Two functions that differ in any of it must never share code."""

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

_LIBRARIES = ("numba", "numpy", "math")

# Bytes make the fingerprint. A path is a user's file, and a code object tells where a function's lines are.
Ingredient = bytes | Path | CodeType


def digest_of(parts: Iterable[bytes]) -> str:
    """Each part's length counts, or 1 and 23 would be the same as 12 and 3."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(b"%d:" % len(part))
        digest.update(part)
    return digest.hexdigest()


def code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_objects(constant)


def ingredients(value: Any, seen: set[int], names: tuple[str, ...] = ()) -> Iterator[Ingredient]:
    """The bytecode of a function and of all it calls, every global value that numba would freeze, and users' files."""
    if type(value).__name__ == "DUFunc":  # made by numba.vectorize; its module is slow to import
        yield repr(value.types if value._frozen else None).encode()
        value = value._dispatcher
    if hasattr(
        value, "py_func"
    ):  # the same bytecode is other code, or none, if it is jitted otherwise or not at all
        options = [
            getattr(value, "targetoptions", {}).get(key) for key in ("fastmath", "error_model")
        ]
        declared = None if getattr(value, "_can_compile", True) else value.signatures
        yield repr((options, declared, getattr(value, "locals", None))).encode()
    value = getattr(
        value, "py_func", getattr(value, "_defn", value)
    )  # a jitted function; an intrinsic
    if isinstance(value, ModuleType):
        yield value.__name__.encode()
        if (
            value.__name__.partition(".")[0] not in _LIBRARIES
            and (key := hash((id(value), names))) not in seen
        ):
            seen.add(key)
            for name in names:
                if name in vars(value):
                    yield from ingredients(vars(value)[name], seen, names)
    elif isinstance(value, FunctionType):
        yield value.__qualname__.encode()
        if id(value) not in seen and (value.__module__ or "").partition(".")[0] not in _LIBRARIES:
            seen.add(id(value))
            yield from _of_function(value, seen)
    elif isinstance(value, tuple):
        yield repr((len(value), getattr(value, "_fields", None))).encode()
        for item in value:
            yield from ingredients(item, seen)
    else:
        yield _of_value(value)


def _of_function(function: FunctionType, seen: set[int]) -> Iterator[Ingredient]:
    yield function.__code__
    if not (function.__module__ or "").startswith("rtctl."):
        yield Path(function.__code__.co_filename)
    for code in code_objects(function.__code__):
        constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        yield code.co_code + repr((code.co_names, constants)).encode()
        for name in code.co_names:
            if name in function.__globals__:
                yield from ingredients(function.__globals__[name], seen, code.co_names)
    yield from ingredients(function.__defaults__, seen)
    for cell in function.__closure__ or ():
        yield from ingredients(cell.cell_contents, seen, function.__code__.co_names)


def _of_value(value: Any) -> bytes:
    if isinstance(value, np.ndarray | np.generic):
        return repr((value.dtype, value.shape)).encode() + value.tobytes()
    if isinstance(
        value, int | float | complex | str | bytes | Enum | np.dtype | numba.types.Type | None
    ):
        return repr(value).encode()
    if inspect.isclass(value) and issubclass(value, Enum):
        return repr(list(value)).encode()
    if inspect.isclass(value) and issubclass(value, Record):
        return repr(dtype_of(value)).encode()
    if callable(value):
        return repr((getattr(value, "__name__", ""), getattr(value, "_fields", None))).encode()
    return b""
