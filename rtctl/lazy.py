"""Keeps start-up fast, so that `rtctl --help` and `rtctl stop` do not wait for numba."""

import gc
import sys

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping

_ALLOCATIONS_PER_COLLECTION = 200_000  # empirical; Python's default is 700


def lazy_getattr(package: str, submodules: "Mapping[str, str]") -> "Callable[[str], object]":
    """Returns a `__getattr__` for a package, which imports each public name when it is first used.

    `submodules` maps each name to the submodule that defines it.
    """

    def import_name(name: str) -> object:
        if name not in submodules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = f"{package}.{submodules[name]}"
        __import__(module)
        return getattr(sys.modules[module], name)

    return import_name


def reduce_garbage_collection() -> None:
    """Makes garbage collection rare. Importing numba creates many objects that are never freed."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
