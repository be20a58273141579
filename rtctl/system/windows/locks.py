"""`rtctl.system.locks` by `LockFileEx`.

Such a lock belongs to one process, and bars others from the bytes that it covers. So each holder
locks a byte of its own, far beyond the file's end, and a test asks for a shared lock on them all.
Neither two holders nor two tests then stand in each other's way.
"""

import ctypes
import msvcrt
import os

from rtctl.system.windows.api import BOOL, DWORD, HANDLE, POINTER, check, declare, last_error

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from rtctl.system.locks import OpenFile

_FIRST_BYTE = 1 << 60  # a holder's byte lies its process id beyond this
_ALL_HOLDERS = 0xFFFF_FFFF  # bytes
_FAIL_IMMEDIATELY = 1
_EXCLUSIVE = 2
_ERROR_LOCK_VIOLATION = 33

_lock = declare("kernel32", "LockFileEx", BOOL, HANDLE, DWORD, DWORD, DWORD, DWORD, POINTER)
_unlock = declare("kernel32", "UnlockFileEx", BOOL, HANDLE, DWORD, DWORD, DWORD, POINTER)


class _Overlapped(ctypes.Structure):
    _fields_ = (("internal", POINTER * 2), ("offset", ctypes.c_uint64), ("event", HANDLE))


def _at(offset: int) -> object:
    return ctypes.byref(_Overlapped(offset=offset))


def take_lock(file: "OpenFile") -> None:
    handle = msvcrt.get_osfhandle(file.fileno())
    check(_lock(handle, _EXCLUSIVE, 0, 1, 0, _at(_FIRST_BYTE + os.getpid())))


def release_lock(file: "OpenFile") -> None:
    handle = msvcrt.get_osfhandle(file.fileno())
    _unlock(handle, 0, 1, 0, _at(_FIRST_BYTE + os.getpid()))  # it fails only if none is held


def is_locked_elsewhere(file: "OpenFile") -> bool:
    handle = msvcrt.get_osfhandle(file.fileno())
    if _lock(handle, _FAIL_IMMEDIATELY, 0, _ALL_HOLDERS, 0, _at(_FIRST_BYTE)):
        _unlock(handle, 0, _ALL_HOLDERS, 0, _at(_FIRST_BYTE))
        return False
    if ctypes.get_last_error() != _ERROR_LOCK_VIOLATION:
        raise last_error()
    return True
