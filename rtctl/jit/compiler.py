"""Turns annotated Python functions into cached machine code that the tick can call."""

import ctypes
import json
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast, get_type_hints

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from rtctl.jit import native
from rtctl.jit.cache import NEWS, cache_root, keep, kept, note_use, prune_once
from rtctl.jit.fingerprint import Ingredient, digest_of, ingredients
from rtctl.jit.record import Record, address_of, dtype_of

F = TypeVar("F", bound=Callable[..., Any])

# No fastmath, so that every CPU gives the same bits. Without numba's runtime, code that allocates does
# not compile. NumPy's error model makes 1/0 an infinity for the guards to catch, not an exception.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "forceinline": True}
# A helper that takes a record also takes one that extends it. Numba says so in kilobytes of text.
warnings.filterwarnings(
    "ignore", "(?s).*considered a subtype", numba.NumbaExperimentalFeatureWarning
)
_LISTING = "listing.ll"
_CODE = "code.o"  # after a line that names its wrapper and the symbols that it needs
_WRAPPER = "cfunc."
_loaded: dict[Path, list[int]] = {}
_compiled_here: list[Any] = []  # with the arrays whose addresses their code may hold
BY_ENTRY: dict[int, "Compiled"] = {}  # each function whose address was asked for


class _Helper(CPUDispatcher):  # type: ignore[misc]
    """Numba's way in from Python takes a third of the time to compile, so it is made only if Python calls."""

    def __init__(self, function: Callable[..., Any], *, inlined: bool) -> None:
        unwrapped = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=_OPTIONS | unwrapped | {"forceinline": inlined})

    @cached_property
    def _wrapped(self) -> Any:
        return numba.njit(**_OPTIONS)(self.py_func)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._wrapped(*arguments, **named)


def helper(function: F) -> F:
    """Marks a function that compiled code calls. It is inlined, and can also be called from Python."""
    return cast(F, _Helper(function, inlined=True))


def side_path(function: F) -> F:
    """A helper that stays a call. Inlined, its constants and registers would cost even the ticks that skip it."""
    return cast(F, _Helper(function, inlined=False))


class Compiled:
    """A C function whose arguments are records. It is compiled, or loaded, on first use."""

    def __init__(
        self, function: Callable[..., Any], records: tuple[type[Record], ...] | None = None
    ) -> None:
        self.function = cast(FunctionType, function)
        self._records = records

    @cached_property
    def _signature(self) -> Any:
        records, returns = self._records, numba.void
        if records is None:
            hints = get_type_hints(self.function)
            returns = numba.int32 if hints.pop("return") is int else numba.void
            records = tuple(hints.values())
        return returns(*(numba.from_dtype(dtype_of(record)) for record in records))

    @cached_property
    def _ingredients(self) -> list[Ingredient]:
        arguments = repr([argument.dtype for argument in self._signature.args]).encode()
        return [
            arguments,
            *ingredients(self.function, set()),
            Path(self.function.__code__.co_filename),
        ]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of bytecode, helpers, and the numbers and arrays that they use. A log keeps it."""
        return digest_of(part for part in self._ingredients if isinstance(part, bytes))

    @cached_property
    def identity(self) -> str:
        """Of its machine code. Its files' texts count too, for what the fingerprint cannot follow, as an `overload`."""
        parts = [*self._method(), self.fingerprint.encode()]
        for path in dict.fromkeys(part for part in self._ingredients if isinstance(part, Path)):
            with suppress(OSError):
                parts.append(path.read_bytes())
        return digest_of(parts)[:24]

    def _method(self) -> list[bytes]:
        """How it is compiled."""
        return [_toolchain()]

    @cached_property
    def cache_folder(self) -> Path:
        return cache_root() / self.identity

    @property
    def is_cached(self) -> bool:
        return (self.cache_folder / _CODE).is_file()

    @cached_property
    def _addresses(self) -> list[int]:
        """Of the C wrapper, and of the function behind it."""
        with global_compiler_lock:
            if self.cache_folder not in _loaded:
                note_use(self.cache_folder)
                _loaded[self.cache_folder] = self._from_cache() or self._compile()
            return _loaded[self.cache_folder]

    def _from_cache(self) -> list[int] | None:
        if (stored := kept(self.cache_folder / _CODE)) is None:
            return None
        symbols, _, code = stored.partition(b"\n")
        wrapper, *called = json.loads(symbols)
        return (
            native.load(code, wrapper, wrapper.removeprefix(_WRAPPER))
            if native.can_link(called)
            else None
        )

    def _compile(self) -> list[int]:
        if (self.cache_folder / _LISTING).exists() and not self.is_cached:
            NEWS.info(
                "compiling again: code with an array of over 1 MB cannot be kept, so make that a Table"
            )
        else:
            NEWS.info("compiling: the result is kept, so the next start is quick")
        library, wrapper = self._cfunc._library, self._cfunc.native_name
        keep(self.cache_folder / _LISTING, (listing := self._cfunc.inspect_llvm()).encode())
        # Code that holds an address of this process, as of a large array or a recursive helper, serves no other.
        if not library.has_dynamic_globals and ".numba.unresolved$" not in listing:
            called = re.findall(
                r'^(?:declare [^@]*@"?(?!llvm\.)([^"(]+)|@"?([^" ]+)"? = external)', listing, re.M
            )
            symbols = json.dumps([wrapper, *map("".join, called)]).encode()
            keep(self.cache_folder / _CODE, symbols + b"\n" + library._get_compiled_object())
        prune_once()
        _compiled_here.append(self._cfunc)
        return [
            library.get_pointer_to_function(name)
            for name in (wrapper, wrapper.removeprefix(_WRAPPER))
        ]

    @cached_property
    def _cfunc(self) -> Any:
        # Vectors are for many runs side by side, whose code is made from this.
        with global_compiler_lock, _configured(LOOP_VECTORIZE=0):
            return self._make_cfunc(_OPTIONS)

    def _make_cfunc(self, options: dict[str, Any]) -> Any:
        return numba.cfunc(self._signature, **options)(self.function)

    def llvm(self) -> str:
        """The optimised code. This may compile."""
        self.load()
        text = kept(self.cache_folder / _LISTING)
        return text.decode() if text else str(self._cfunc.inspect_llvm())

    def load(self) -> None:
        """Makes the first call as quick as any other."""
        _ = self._pointer

    @property
    def address(self) -> int:
        return self._addresses[0]

    @cached_property
    def entry(self) -> int:
        """The address behind the C wrapper, in numba's own convention: status = f(&result, &exception, ...).

        The wrapper costs a second indirect call, and would enter the interpreter to report an exception.
        """
        BY_ENTRY.setdefault(self._addresses[1], self)
        return self._addresses[1]

    @cached_property
    def _pointer(self) -> Any:
        returns = None if self._signature.return_type == numba.void else ctypes.c_int32
        return ctypes.CFUNCTYPE(returns, *[ctypes.c_void_p] * len(self._signature.args))(
            self.address
        )

    def __call__(self, *records: Record) -> int:
        """Runs the machine code, with the interpreter's lock released."""
        return int(self._pointer(*map(address_of, records)) or 0)


def compiled(function: Callable[..., Any]) -> Compiled:
    """Compiles a function whose arguments are annotated with record types; it returns `int` or `None`."""
    return Compiled(function)


@contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    before = {name: getattr(numba.config, name) for name in settings}
    vars(numba.config).update(settings)
    try:
        yield
    finally:
        vars(numba.config).update(before)


@cache
def _toolchain() -> bytes:
    return repr((native.platform(), _OPTIONS)).encode()
