"""A user's step function: compiled with a check on every index, so that it cannot reach outside its arrays."""

import ctypes
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from types import CodeType
from typing import Any

from rtctl.jit.bad_index import (
    INDEX_HINT,
    PLANT_CODE,
    BadIndex,
    BadIndexError,
    describe_bad_index,
    note_bad_index,
)
from rtctl.jit.compiler import Compiled
from rtctl.jit.fingerprint import code_objects, digest_of
from rtctl.jit.record import Record, address_of

_CONTRACT = Path(__file__).parent
_CHECKER_FILES = (
    "bad_index.py",
    "checked_compiler.py",
    "index_checks.py",
    "unchecked_operations.py",
)


def compiled_step(function: Callable[..., Any], records: tuple[type[Record], ...]) -> Compiled:
    """Only a built-in function on built-in records goes without checks."""
    is_built_in = Path(function.__code__.co_filename).is_relative_to(_CONTRACT.parent / "kernels")
    if is_built_in and all(record.__module__.startswith("rtctl.") for record in records):
        return Compiled(function, records)
    return CheckedCode(function, records)


class CheckedCode(Compiled):
    """At an index outside its array, it returns the status that `bad_index` describes. The fingerprint is unchanged."""

    @cached_property
    def _code_objects(self) -> list[CodeType]:
        return [part for part in self._ingredients if isinstance(part, CodeType)]

    @cached_property
    def files(self) -> list[str]:
        """The paths of its own file and of its helpers' files."""
        return list(dict.fromkeys(code.co_filename for code in self._code_objects))

    @property
    def file_names(self) -> list[str]:
        return [Path(file).name for file in self.files]

    def _method(self) -> list[bytes]:
        """The checks, and the places that they report, are part of the machine code."""
        places = [
            (self.files.index(code.co_filename), [line for _, _, line in inner.co_lines()])
            for code in self._code_objects
            for inner in code_objects(code)
        ]
        return [*super()._method(), _checker(), repr(places).encode()]

    def _make_cfunc(self, options: dict[str, Any]) -> Any:
        # This imports most of numba, which a start from the cache does without.
        from rtctl.jit.checked_compiler import checked_cfunc

        return checked_cfunc(self.function, self._signature, options, self.files)

    @property
    def address(self) -> int:
        raise TypeError(
            "numba's C wrapper would take a bad index for an exception: call this by its entry"
        )

    @cached_property
    def _pointer(self) -> Any:
        arguments = [ctypes.c_void_p] * (2 + len(self._signature.args))
        return ctypes.CFUNCTYPE(ctypes.c_int32, *arguments)(self.entry)

    def __call__(self, *records: Record) -> int:
        """Raises `BadIndexError`."""
        result = ctypes.c_int64()
        word = ctypes.c_int64()
        status = self._pointer(ctypes.byref(result), ctypes.byref(word), *map(address_of, records))
        if status:
            bad_index = BadIndex()
            note_bad_index.py_func(bad_index, PLANT_CODE, status, word.value)  # type: ignore[attr-defined]
            finding = describe_bad_index(bad_index, self.files)
            raise BadIndexError(f"{finding}, in {self.function.__name__}: {INDEX_HINT}")
        return 0


@cache
def _checker() -> bytes:
    return digest_of((_CONTRACT / name).read_bytes() for name in _CHECKER_FILES).encode()
