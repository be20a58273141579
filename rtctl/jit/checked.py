"""Compiles a user's step function with a check on every index, so that it stays inside its arrays.

`kernel`, `block` and `dynamics` of `rtctl.contract` call this module. The checks protect against
mistakes. They are no sandbox: a user's file is Python, and may do anything as it is loaded.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from pathlib import Path
from types import CodeType
from typing import TYPE_CHECKING

from rtctl.jit.bad_index import (
    INDEX_HINT,
    PLANT_CODE,
    BadIndex,
    BadIndexError,
    describe_bad_index,
    unpack_bad_index,
)
from rtctl.jit.compiler import Compiled
from rtctl.jit.fingerprint import code_objects, digest_of
from rtctl.jit.record import Record, address_of

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc

_JIT_FOLDER = Path(__file__).parent
_BUILT_IN_KERNELS = _JIT_FOLDER.parent / "kernels"
# An edit to one of these changes the checks, so it must invalidate the cached code.
_CHECKER_FILES = (
    "bad_index.py",
    "checked_compiler.py",
    "index_checks.py",
    "unchecked_operations.py",
)


def compiled_step(function: Callable[..., object], records: tuple[type[Record], ...]) -> Compiled:
    """Returns the step as compiled code. Only a built-in function on built-in records is unchecked.

    A function is built in by the path of its file, since a user's file can set its own `__name__`.
    """
    is_built_in = Path(function.__code__.co_filename).is_relative_to(_BUILT_IN_KERNELS)
    if is_built_in and all(record.__module__.startswith("rtctl.") for record in records):
        return Compiled(function, records)
    return CheckedCode(function, records)


class CheckedCode(Compiled):
    """A function that stops at an index outside its array, and reports it as `bad_index` describes.

    It has the same fingerprint as it would without checks, but another folder in the cache.
    """

    @cached_property
    def _code_objects(self) -> list[CodeType]:
        return [part for part in self._ingredients if isinstance(part, CodeType)]

    @cached_property
    def files(self) -> list[str]:
        """The paths of its own file and of its helpers' files, each once."""
        return list(dict.fromkeys(code.co_filename for code in self._code_objects))

    @property
    def file_names(self) -> list[str]:
        """The same files without their folders."""
        return [Path(file).name for file in self.files]

    def _build_settings(self) -> list[bytes]:
        """Adds the checks, and the files and lines that they report, which are compiled in."""
        places = []
        for function_code in self._code_objects:
            file_number = self.files.index(function_code.co_filename)
            for code in code_objects(function_code):
                lines = [line for _, _, line in code.co_lines()]
                places.append((file_number, lines))
        return [*super()._build_settings(), _checker_digest(), repr(places).encode()]

    def _make_cfunc(self, options: Mapping[str, object]) -> CFunc:
        # This imports most of numba, which a start from the cache does without.
        from rtctl.jit.checked_compiler import checked_cfunc

        return checked_cfunc(self.function, self._signature, options, self.files)

    @property
    def address(self) -> int:
        raise TypeError(
            "numba's C wrapper would take a bad index for an exception: call this by its entry"
        )

    @cached_property
    def _ctypes_function(self) -> Callable[..., int | None]:
        record_pointers = [ctypes.c_void_p] * len(self._signature.args)
        # numba's convention puts the addresses of the result and of the exception first.
        prototype = ctypes.CFUNCTYPE(
            ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, *record_pointers
        )
        return prototype(self.entry)

    def __call__(self, *records: Record) -> int:
        """Runs the machine code and returns 0. Raises `BadIndexError` at a bad index."""
        result = ctypes.c_int64()
        word = ctypes.c_int64()
        addresses = map(address_of, records)
        status = self._ctypes_function(ctypes.byref(result), ctypes.byref(word), *addresses)
        if status:
            bad_index = BadIndex()
            unpack_bad_index.py_func(bad_index, PLANT_CODE, status, word.value)  # type: ignore[attr-defined]
            description = describe_bad_index(bad_index, self.files)
            raise BadIndexError(f"{description}, in {self.function.__name__}: {INDEX_HINT}")
        return 0


@cache
def _checker_digest() -> bytes:
    return digest_of((_JIT_FOLDER / name).read_bytes() for name in _CHECKER_FILES).encode()
