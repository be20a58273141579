"""How a kernel reaches another process: by its name, and a user's with its file. Compiled code is never pickled."""

import copyreg
from collections.abc import Callable
from functools import cache
from typing import Any

from rtctl.contract import Block, Kernel
from rtctl.kernels import BLOCKS, CONTROLLERS, DIFFERENTIATORS, schedule
from rtctl.kernels.controllers import hold_pid
from rtctl.kernels.filters import chain
from rtctl.model.user_code import defined_in, origin_of


@cache
def _built_in_kernels() -> dict[str, Kernel]:
    kernels = {"schedule": schedule.step, "hold": hold_pid.step, "filters": chain.step}
    for kind, known in (
        ("controller", CONTROLLERS),
        ("differentiator", DIFFERENTIATORS),
        ("block", BLOCKS),
    ):
        kernels |= {f"{kind} {name}": kernel for name, kernel in known.items()}
    return kernels


def _built_in(name: str) -> Kernel:
    return _built_in_kernels()[name]


def _by_name(kernel: Kernel) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    for name, known in _built_in_kernels().items():
        if known is kernel:
            return _built_in, (name,)
    return defined_in, origin_of(kernel)


def pickle_kernels_by_name() -> None:
    copyreg.pickle(Kernel, _by_name)
    copyreg.pickle(Block, _by_name)
