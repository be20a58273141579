"""Keeps the threads of NI's library from inheriting the loop's real-time priority and its core.

The library may create threads when a task starts, and a new thread inherits both from its creator.
Such a thread would compete with the loop, so `NidaqDriver.start` starts the tasks from another.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from rtctl.system import scheduling


def cores() -> set[int]:
    """Returns the cores on which the calling thread may run."""
    return scheduling.allowed_cores()


def run_on_ordinary_thread(function: Callable[[], None], allowed_cores: set[int]) -> None:
    """Calls `function` on a thread without real-time priority, and waits for it.

    That thread avoids the caller's cores, if `allowed_cores` has any other.
    """
    other_cores = allowed_cores - cores() or allowed_cores

    def run_without_priority() -> None:
        scheduling.prepare_thread("rtctl-card")
        scheduling.raise_priority(0)
        scheduling.restrict_to_cores(other_cores)
        function()

    with ThreadPoolExecutor(1) as executor:
        executor.submit(run_without_priority).result()
