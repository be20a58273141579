"""Locks a process's memory, for `rtctl.system.scheduling`."""

import ctypes

_MCL_CURRENT = 1  # from <sys/mman.h>


def lock_memory() -> bool:
    return bool(ctypes.CDLL(None).mlockall(_MCL_CURRENT) == 0)


def unlock_memory() -> None:
    ctypes.CDLL(None).munlockall()
