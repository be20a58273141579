"""Semaphores in shared memory, for compiled code. Each function takes a semaphore's address.

On the virtual clock, the HIL plant and the loop take turns through two of them.
"""

import ctypes
import sys

from rtctl.jit.compiler import helper
from rtctl.jit.pointers import c_function
from rtctl.system.clock import Clock, set_time, wall_time_ns

SEMAPHORE_WORDS = 8  # of 8 bytes, to set aside for each

_AVAILABLE = sys.platform == "linux"
_sem_post = c_function("sem_post", available=_AVAILABLE)
_sem_trywait = c_function("sem_trywait", available=_AVAILABLE)
_sem_timedwait = c_function("sem_timedwait", available=_AVAILABLE)


def create_semaphore(address: int) -> None:
    """Initialises a semaphore that processes can share, with a count of 0. Called from Python."""
    between_processes = 1
    ctypes.CDLL(None).sem_init(ctypes.c_void_p(address), between_processes, 0)


@helper
def release(address: int) -> None:
    _sem_post(address)


@helper
def try_acquire(address: int) -> bool:
    """Returns at once whether the semaphore was acquired."""
    return _sem_trywait(address) == 0


@helper
def acquire_within(address: int, clock: Clock, timeout_ns: int) -> bool:
    """Sleeps until the semaphore is acquired, or returns False after the timeout."""
    set_time(clock, wall_time_ns(clock) + timeout_ns)
    return _sem_timedwait(address, clock) == 0
