"""The mutex of `rtctl.system.lifeline`: a named one, whose random name is in the shared memory."""

import _winapi
import ctypes
import os
from functools import cached_property

from rtctl.system.windows import security
from rtctl.system.windows.api import BOOL, HANDLE, POINTER, TEXT, Handle, check, declare

_NAME_BYTES = 16

_create_mutex = declare("kernel32", "CreateMutexW", HANDLE, POINTER, BOOL, TEXT)
_release_mutex = declare("kernel32", "ReleaseMutex", BOOL, HANDLE)


class Mutex:
    def __init__(self, address: int) -> None:
        self._address = address

    @cached_property
    def _mutex(self) -> Handle:
        """The first process to ask creates it, and the others open it."""
        name = f"Local\\rtctl-lifeline-{ctypes.string_at(self._address, _NAME_BYTES).hex()}"
        return Handle(check(_create_mutex(security.OWNER_ONLY, False, name)))

    def create(self) -> None:
        ctypes.memmove(self._address, os.urandom(_NAME_BYTES), _NAME_BYTES)
        # Opening it now keeps it in being, should the loop die before the watchdog first waits.
        self.lock()
        self.unlock()

    def lock(self) -> None:
        _winapi.WaitForSingleObject(self._mutex.value, _winapi.INFINITE)

    def unlock(self) -> None:
        _release_mutex(self._mutex.value)

    def lock_within(self, timeout: float) -> bool:
        """Returns whether its last holder died with it. Raises `TimeoutError`."""
        status = _winapi.WaitForSingleObject(self._mutex.value, round(1000 * timeout))
        if status == _winapi.WAIT_TIMEOUT:
            raise TimeoutError
        return status == _winapi.WAIT_ABANDONED_0
