"""Keeps the threads that NI's library may create from inheriting the loop's priority and core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from rtctl.system import linux as system


def cores() -> set[int]:
    """Those on which this thread may run."""
    return os.sched_getaffinity(0)


def on_an_ordinary_thread(work: Callable[[], None], allowed: set[int]) -> None:
    """Does `work` without real-time priority, and off the caller's core if `allowed` has another."""
    others = allowed - cores() or allowed

    def step_down_and_work() -> None:
        system.prepare_thread("rtctl-card")
        system.raise_priority(0)
        with suppress(OSError):  # the cores may have been taken away since
            os.sched_setaffinity(0, others)
        work()

    with ThreadPoolExecutor(1) as thread:
        thread.submit(step_down_and_work).result()
