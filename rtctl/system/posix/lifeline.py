"""The mutex of `rtctl.system.lifeline`: a robust one of pthreads, in the shared memory itself."""

import ctypes
import errno
import time
from functools import cache

_ATTRIBUTES_BYTES = 128  # more than any system's
# From <pthread.h>.
_PTHREAD_PROCESS_SHARED = 1
_PTHREAD_MUTEX_ROBUST = 1


class _Timespec(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_long), ("nanoseconds", ctypes.c_long))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


class Mutex:
    def __init__(self, address: int) -> None:
        self._mutex = ctypes.c_void_p(address)

    def create(self) -> None:
        libc = _libc()
        attributes = ctypes.create_string_buffer(_ATTRIBUTES_BYTES)
        libc.pthread_mutexattr_init(attributes)
        libc.pthread_mutexattr_setpshared(attributes, _PTHREAD_PROCESS_SHARED)
        libc.pthread_mutexattr_setrobust(attributes, _PTHREAD_MUTEX_ROBUST)
        libc.pthread_mutex_init(self._mutex, attributes)

    def lock(self) -> None:
        _libc().pthread_mutex_lock(self._mutex)

    def unlock(self) -> None:
        _libc().pthread_mutex_unlock(self._mutex)

    def lock_within(self, timeout: float) -> bool:
        """Returns whether its last holder died with it. Raises `TimeoutError`."""
        status = self._timed_lock(timeout)
        if status == errno.ETIMEDOUT:
            raise TimeoutError
        if status == errno.EOWNERDEAD:
            _libc().pthread_mutex_consistent(self._mutex)
        return status == errno.EOWNERDEAD

    def _timed_lock(self, timeout: float) -> int:
        """Returns 0 or an error number. It uses the monotonic clock if the C library can."""
        libc = _libc()
        if hasattr(libc, "pthread_mutex_clocklock"):
            deadline = ctypes.byref(_timespec(time.monotonic() + timeout))
            return int(libc.pthread_mutex_clocklock(self._mutex, time.CLOCK_MONOTONIC, deadline))
        deadline = ctypes.byref(_timespec(time.time() + timeout))
        return int(libc.pthread_mutex_timedlock(self._mutex, deadline))


def _timespec(seconds: float) -> _Timespec:
    return _Timespec(int(seconds), int(seconds % 1 * 1e9))
