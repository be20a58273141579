"""Keeps the threads of NI's library from inheriting the loop's real-time priority and its core.

The library may create threads when a task starts, and a new thread inherits both from its creator.
Such a thread would compete with the loop, so `NidaqDriver.start` starts the tasks from another.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from rtctl.system import linux as system


def cores() -> set[int]:
    """Returns the cores on which the calling thread may run."""
    return os.sched_getaffinity(0)


def run_on_ordinary_thread(function: Callable[[], None], allowed_cores: set[int]) -> None:
    """Calls `function` on a thread without real-time priority, and waits for it.

    That thread avoids the caller's cores, if `allowed_cores` has any other.
    """
    other_cores = allowed_cores - cores() or allowed_cores

    def run_without_priority() -> None:
        system.prepare_thread("rtctl-card")
        system.raise_priority(0)
        with suppress(OSError):  # the cores may have been taken away in the meantime
            os.sched_setaffinity(0, other_cores)
        function()

    with ThreadPoolExecutor(1) as executor:
        executor.submit(run_without_priority).result()
