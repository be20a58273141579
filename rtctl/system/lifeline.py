"""Tells the supervisor at once that the loop's thread, in another process, has died.

The kernel frees a killed process's memory before it closes its files or tells its parent, which
takes tens of milliseconds. It gives up a robust mutex before all that. So the loop's thread holds
such a mutex, in shared memory, and the watchdog waits for it.
"""

import ctypes
import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from functools import cache

LIFELINE_BYTES = 128  # more than any system's mutex
# From <pthread.h>.
_PTHREAD_PROCESS_SHARED = 1
_PTHREAD_MUTEX_ROBUST = 1


class LifelineState(Enum):
    HELD = auto()
    RELEASED = auto()  # its holder has let go, or has not yet taken it
    DEAD = auto()  # its holder has died while holding it


class _Timespec(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_long), ("nanoseconds", ctypes.c_long))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


class Lifeline:
    """A lifeline at `address`, in shared memory. It is taken once, before the first tick."""

    def __init__(self, address: int) -> None:
        self._mutex = ctypes.c_void_p(address)

    def create(self) -> None:
        """Initialises the memory. One process does this before any uses the lifeline."""
        libc = _libc()
        attributes = ctypes.create_string_buffer(LIFELINE_BYTES)
        libc.pthread_mutexattr_init(attributes)
        libc.pthread_mutexattr_setpshared(attributes, _PTHREAD_PROCESS_SHARED)
        libc.pthread_mutexattr_setrobust(attributes, _PTHREAD_MUTEX_ROBUST)
        libc.pthread_mutex_init(self._mutex, attributes)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Holds the lifeline on the calling thread."""
        _libc().pthread_mutex_lock(self._mutex)
        try:
            yield
        finally:
            _libc().pthread_mutex_unlock(self._mutex)

    def wait(self, timeout: float) -> LifelineState:
        """Waits up to `timeout` seconds for the holder to let go or die. A death is told once."""
        status = self._lock_within(timeout)
        if status == errno.ETIMEDOUT:
            return LifelineState.HELD
        state = LifelineState.RELEASED
        if status == errno.EOWNERDEAD:
            _libc().pthread_mutex_consistent(self._mutex)
            state = LifelineState.DEAD
        _libc().pthread_mutex_unlock(self._mutex)
        return state

    def _lock_within(self, timeout: float) -> int:
        """Returns 0 or an error number. It uses the monotonic clock if the C library can."""
        libc = _libc()
        if hasattr(libc, "pthread_mutex_clocklock"):
            deadline = ctypes.byref(_timespec(time.monotonic() + timeout))
            return int(libc.pthread_mutex_clocklock(self._mutex, time.CLOCK_MONOTONIC, deadline))
        deadline = ctypes.byref(_timespec(time.time() + timeout))
        return int(libc.pthread_mutex_timedlock(self._mutex, deadline))


def _timespec(seconds: float) -> _Timespec:
    return _Timespec(int(seconds), int(seconds % 1 * 1e9))
