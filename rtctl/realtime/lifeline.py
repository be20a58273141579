"""Tells one process at once that a thread of another has died.

The kernel frees a killed process's memory before it closes its files or tells its parent, which takes tens of
milliseconds. It gives up a robust mutex before all that.
"""

import ctypes
import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

SIZE = 128  # bytes: more than any system's mutex
_SHARED = _ROBUST = 1


@cache
def _libc() -> Any:
    return ctypes.CDLL(None)


class Lifeline:
    """A mutex at `address`, in shared memory. It is taken once, before the first tick."""

    def __init__(self, address: int) -> None:
        self._mutex = ctypes.c_void_p(address)

    def create(self) -> None:
        attributes = ctypes.create_string_buffer(SIZE)
        _libc().pthread_mutexattr_init(attributes)
        _libc().pthread_mutexattr_setpshared(attributes, _SHARED)
        _libc().pthread_mutexattr_setrobust(attributes, _ROBUST)
        _libc().pthread_mutex_init(self._mutex, attributes)

    @contextmanager
    def held(self) -> Iterator[None]:
        _libc().pthread_mutex_lock(self._mutex)
        try:
            yield
        finally:
            _libc().pthread_mutex_unlock(self._mutex)

    def wait(self, timeout: float) -> str:
        """Gives "held" after `timeout`, "released" once it is let go, or "dead" once its holder is."""
        libc = _libc()
        if hasattr(libc, "pthread_mutex_clocklock"):
            status = libc.pthread_mutex_clocklock(
                self._mutex, time.CLOCK_MONOTONIC, _timespec(time.monotonic() + timeout)
            )
        else:
            status = libc.pthread_mutex_timedlock(self._mutex, _timespec(time.time() + timeout))
        if status == errno.ETIMEDOUT:
            return "held"
        if status == errno.EOWNERDEAD:
            libc.pthread_mutex_consistent(self._mutex)
        libc.pthread_mutex_unlock(self._mutex)
        return "dead" if status == errno.EOWNERDEAD else "released"


def _timespec(seconds: float) -> Any:
    return (ctypes.c_long * 2)(int(seconds), int(seconds % 1 * 1e9))
