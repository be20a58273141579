"""Lets a package import its public names on first use, so that `rtctl --help` does not wait for numba."""

import gc
import sys

TYPE_CHECKING = False  # `rtctl stop --now` has no time to import typing
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from typing import Any


def on_first_use(package: str, homes: "Mapping[str, str]") -> "Callable[[str], Any]":
    """A module's `__getattr__`. `homes` maps each name to the submodule that defines it."""

    def find(name: str) -> "Any":
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        __import__(home := f"{package}.{homes[name]}")
        return getattr(sys.modules[home], name)

    return find


def collect_seldom() -> None:
    """Importing numba makes a great many objects that live to the end; searching them for garbage is wasted."""
    gc.set_threshold(200_000)
