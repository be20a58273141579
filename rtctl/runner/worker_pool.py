"""Shares jobs out among this process and others. It imports little, so that all can load their libraries at once."""

import multiprocessing
import os
import signal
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
from contextlib import ExitStack, contextmanager
from importlib import import_module
from itertools import islice
from typing import NamedTuple, TypeVar

from rtctl.errors import RtctlError, printable
from rtctl.lazy import collect_seldom
from rtctl.system.linux import usable_cores

Key = TypeVar("Key")
Job = TypeVar("Job")
Done = TypeVar("Done")

_WAITING = 2  # jobs for each of the others, so that none idles while this process is busy


class Team(NamedTuple):
    """By default, this process alone."""

    executor: Executor | None = None
    others: int = 0
    takes_part: bool = True

    @property
    def size(self) -> int:
        return self.others + self.takes_part

    def each(
        self, function: Callable[[Job], Done], jobs: Iterable[tuple[Key, Job]]
    ) -> Iterator[tuple[Key, Done]]:
        """Each job's key and result, as they come."""
        jobs, pending = iter(jobs), dict[Future[Done], Key]()
        while True:
            own = list(islice(jobs, self.takes_part))
            for key, job in islice(jobs, _WAITING * self.others - len(pending)):
                assert self.executor is not None
                with _explained():
                    pending[self.executor.submit(function, job)] = key
            if not own and not pending:
                return
            for key, job in own:
                if pending:
                    time.sleep(0.001)  # the threads that send the jobs need the interpreter first
                yield key, function(job)
            with _explained():
                done = [
                    (pending.pop(f), f.result())
                    for f in wait(pending, 0 if own else None, FIRST_COMPLETED).done
                ]
            yield from done


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except RtctlError:
        raise
    except BrokenExecutor:
        raise RtctlError(
            "a worker was killed or has crashed: check the free memory, and run this again"
        ) from None
    except Exception as error:
        raise RtctlError(
            f"the workers failed ({printable(repr(error))[:300]}): mend that and run this again"
        ) from None


@contextmanager
def local_team(size: int | None, module: str) -> Iterator[Team]:
    """By default, one for each core. The others start at once, and import that `module`."""
    if not (others := (size or usable_cores()) - 1):
        with _ctrl_c_stays_ctrl_c():
            yield Team()
        return
    strangers = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with _ctrl_c_stays_ctrl_c(), ProcessPoolExecutor(others, context, _join, (module,)) as pool:
        try:
            with _deaf_to_ctrl_c():
                for _ in range(others):
                    pool.submit(int)
            yield Team(pool, others)
        finally:  # a job may take minutes, and nobody waits for its result
            for process in set(multiprocessing.active_children()) - strangers:
                process.kill()


@contextmanager
def _ctrl_c_stays_ctrl_c() -> Iterator[None]:
    """A library may turn a `KeyboardInterrupt` into an error of its own, as ctypes does within an argument."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = False

    def interrupt(number: int, frame: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception:
        if pressed:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """So is a process that starts inside. This one hears it afterwards."""
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _join(module: str) -> None:
    """Ctrl-C is for the parent to handle, and a worker does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()

    def follow() -> None:
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    collect_seldom()
    import_module(module)
