"""How many ticks rehearsals have played one by one, for want of code for the lanes. It tells when compiling pays."""

from pathlib import Path

from rtctl.jit.cache import cache_root, keep, kept
from rtctl.jit.fingerprint import digest_of
from rtctl.runner.engine.program import Program


def backlog(program: Program) -> int:
    """Of all programs with the same kernels and wiring."""
    return int(kept(_place(program)) or 0)


def set_backlog(program: Program, ticks: int) -> None:
    keep(_place(program), b"%d" % ticks)


def _place(program: Program) -> Path:
    kind = program.layout, [kernel.step.identity for kernel in program.kernels.values()]
    return cache_root() / digest_of([repr(kind).encode()])[:24] / "backlog"
