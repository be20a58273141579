"""Interleaved rounds, and ratios with their spread: the machine's noise changes from minute to minute."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

CONFIGS = Path(__file__).parent.parent / "configs"
ON_THE_PAPERS_RIG = sorted(
    path for path in CONFIGS.glob("*.yaml") if "\nrig:" not in path.read_text()
)
CHIRP = CONFIGS / "chirp_chosm.yaml"
RTCTL = [sys.executable, "-m", "rtctl"]

T = TypeVar("T")


def interleave(
    contenders: Mapping[str, Callable[[], T]], rounds: int, *, warm_up: bool = True
) -> dict[str, list[T]]:
    """Each round runs every contender once, and starts with a different one."""
    names = list(contenders)
    for name in names if warm_up else ():
        contenders[name]()
    results: dict[str, list[T]] = {name: [] for name in names}
    for number in range(rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            results[name].append(contenders[name]())
    return results


def spread(values: Sequence[float], unit: str = "") -> str:
    return f"{np.median(values):.4g}{unit}" + f" ({min(values):.3g} to {max(values):.3g})" * (
        len(values) > 1
    )


def report(what: str, values: Sequence[float], unit: str = "") -> None:
    """Prints the median of the rounds, and their range."""
    print(f"  {what}: {spread(values, unit)}", flush=True)


def ratios(above: Sequence[float], below: Sequence[float]) -> list[float]:
    return [a / b for a, b in zip(above, below, strict=True)]


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def cost(*words: object) -> tuple[float, float]:
    """A command's wall time in seconds and peak memory in MB."""
    # A child inherits its parent's peak, so a small interpreter stands in between.
    script = (
        "import os, sys, time; t = time.perf_counter(); _, status, usage = os.wait4("
        "os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0); "
        "print(time.perf_counter() - t, usage.ru_maxrss / 1e3); sys.exit(status != 0)"
    )
    done = subprocess.run(
        [sys.executable, "-S", "-c", script, *map(str, words)], capture_output=True, timeout=900
    )
    if done.returncode:
        raise RuntimeError(os.fsdecode(done.stderr))
    wall, memory = done.stdout.split()[-2:]
    return float(wall), float(memory)
