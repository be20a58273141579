"""Pickles a kernel by its name, and a user's kernel by its file and name.

That is how a kernel reaches another process. Compiled code is never pickled.
"""

import copyreg
from collections.abc import Callable
from functools import cache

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


def _built_in_kernel(name: str) -> Kernel:
    return _built_in_kernels()[name]


def _reduce_kernel(kernel: Kernel) -> tuple[Callable[..., Kernel], tuple[object, ...]]:
    for name, known in _built_in_kernels().items():
        if known is kernel:
            return _built_in_kernel, (name,)
    return defined_in, origin_of(kernel)


def pickle_kernels_by_name() -> None:
    for kernel_type in (Kernel, Block):
        copyreg.pickle(kernel_type, _reduce_kernel)
