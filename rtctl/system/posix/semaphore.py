"""`rtctl.system.semaphore` as POSIX's unnamed semaphores, which macOS lacks."""

import ctypes
import sys

from rtctl.jit.compiler import helper
from rtctl.jit.pointers import c_function
from rtctl.system.clock_record import Clock, set_time
from rtctl.system.posix.clock import utc_ns

_AVAILABLE = sys.platform == "linux"
_sem_post = c_function("sem_post", available=_AVAILABLE)
_sem_trywait = c_function("sem_trywait", available=_AVAILABLE)
_sem_timedwait = c_function("sem_timedwait", available=_AVAILABLE)


def create_semaphore(address: int) -> None:
    between_processes = 1
    ctypes.CDLL(None).sem_init(ctypes.c_void_p(address), between_processes, 0)


@helper
def release(address: int) -> None:
    _sem_post(address)


@helper
def try_acquire(address: int) -> bool:
    return _sem_trywait(address) == 0


@helper
def acquire_within(address: int, clock: Clock, timeout_ns: int) -> bool:
    set_time(clock, utc_ns(clock) + timeout_ns)
    return _sem_timedwait(address, clock) == 0
