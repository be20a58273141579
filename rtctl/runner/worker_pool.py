"""Shares jobs out among this process and worker processes, for studies and for listing logs.

It imports little, so that the workers can be started first and all can load their libraries at
the same time.
"""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from typing import NamedTuple, TypeVar

from rtctl.errors import RtctlError, printable
from rtctl.lazy import reduce_garbage_collection
from rtctl.system import signals
from rtctl.system.processes import MAX_POOL_WORKERS
from rtctl.system.scheduling import usable_cores

Key = TypeVar("Key")
Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_QUEUED_JOBS_PER_WORKER = 2  # so that none idles while this process is busy with a job
_SENDING_PAUSE = 0.001  # s in which the executor's threads get the interpreter, to send jobs
_QUOTED_CHARACTERS = 300  # of a worker's error


class WorkerDied(RtctlError):
    """A worker's process was killed, or has crashed."""


class WorkerPool(NamedTuple):
    """A pool of workers. By default, it is this process alone."""

    executor: Executor | None = None
    worker_count: int = 0  # the executor's
    takes_part: bool = True  # whether this process does jobs too

    @property
    def size(self) -> int:
        """The number of jobs that run at once."""
        return self.worker_count + self._local_count

    @property
    def _local_count(self) -> int:
        return 1 if self.takes_part else 0

    def map_unordered(
        self, function: Callable[[Job], Outcome], jobs: Iterable[tuple[Key, Job]]
    ) -> Iterator[tuple[Key, Outcome]]:
        """Yields `(key, function(job))` for each `(key, job)`, in the order of completion.

        Jobs are drawn only as they are needed. A worker's failure raises `RtctlError`.
        """
        remaining = iter(jobs)
        pending: dict[Future[Outcome], Key] = {}
        while True:
            local_jobs = list(islice(remaining, self._local_count))
            queue_room = _QUEUED_JOBS_PER_WORKER * self.worker_count - len(pending)
            for key, job in islice(remaining, queue_room):
                assert self.executor is not None
                with _worker_errors_explained():
                    pending[self.executor.submit(function, job)] = key
            if not local_jobs and not pending:
                return
            for key, job in local_jobs:
                if pending:
                    time.sleep(_SENDING_PAUSE)
                yield key, function(job)
            timeout = 0 if local_jobs else None  # wait only if there is nothing to do here
            with _worker_errors_explained():
                finished = wait(pending, timeout, FIRST_COMPLETED).done
                outcomes = [(pending.pop(future), future.result()) for future in finished]
            yield from outcomes


@contextmanager
def _worker_errors_explained() -> Iterator[None]:
    """Turns any error into an `RtctlError`, so that it reaches the user as one message."""
    try:
        yield
    except RtctlError:
        raise
    except BrokenExecutor:
        raise WorkerDied(
            "a worker was killed or has crashed: check the free memory, and run this again"
        ) from None
    except Exception as error:
        cause = printable(repr(error))[:_QUOTED_CHARACTERS]
        raise RtctlError(f"the workers failed ({cause}): fix that and run this again") from None


@contextmanager
def local_worker_pool(size: int | None, module: str) -> Iterator[WorkerPool]:
    """Yields a pool of `size` processes, this one included; by default, one for each core.

    The workers start at once and import `module`. They are killed when the block ends.
    """
    worker_count = min((size or usable_cores()) - 1, MAX_POOL_WORKERS)
    if worker_count == 0:
        with _keyboard_interrupt_preserved():
            yield WorkerPool()
        return
    earlier_children = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with (
        _keyboard_interrupt_preserved(),
        ProcessPoolExecutor(worker_count, context, _initialise_worker, (module,)) as executor,
    ):
        try:
            # The workers inherit the blocked Ctrl-C, which covers them until they can ignore it.
            with signals.ctrl_c_blocked():
                for _ in range(worker_count):
                    executor.submit(int)  # a trivial job, which makes the executor start a worker
            yield WorkerPool(executor, worker_count)
        finally:  # a job may take minutes, and nobody is waiting for its result
            for process in set(multiprocessing.active_children()) - earlier_children:
                process.kill()


@contextmanager
def _keyboard_interrupt_preserved() -> Iterator[None]:
    """Raises `KeyboardInterrupt` in place of any error that follows a Ctrl-C.

    A library may turn the interrupt into an error of its own, as ctypes does while it converts an
    argument.
    """
    was_pressed = False

    def interrupt(number: int) -> None:
        nonlocal was_pressed
        was_pressed = True
        raise KeyboardInterrupt

    with signals.handling_ctrl_c(interrupt):
        try:
            yield
        except Exception:
            if was_pressed:
                raise KeyboardInterrupt from None
            raise


def _initialise_worker(module: str) -> None:
    signals.ignore_ctrl_c()  # the parent handles it
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    reduce_garbage_collection()
    import_module(module)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
