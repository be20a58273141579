"""Declares functions of Windows' libraries, and owns their handles."""

import ctypes

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from collections.abc import Callable

BOOL = ctypes.c_int
DWORD = ctypes.c_uint32
HANDLE = ctypes.c_ssize_t  # as an integer, so that a null handle is 0
POINTER = ctypes.c_void_p
SIZE = ctypes.c_size_t
TEXT = ctypes.c_wchar_p

INVALID_HANDLE = -1
THIS_PROCESS = -1  # what `GetCurrentProcess` returns
THIS_THREAD = -2  # what `GetCurrentThread` returns
SYNCHRONIZE = 0x0010_0000

ERROR_ACCESS_DENIED = 5
ERROR_SHARING_VIOLATION = 32
ERROR_ALREADY_EXISTS = 183


def declare(library: str, name: str, result: type, *arguments: type) -> "Callable[..., int]":
    """Returns a function of a system library. `last_error` then says why a call of it failed."""
    prototype = ctypes.WINFUNCTYPE(result, *arguments, use_last_error=True)
    return prototype((name, ctypes.WinDLL(library)))


def last_error(path: str | None = None) -> OSError:
    """Returns the exception for the call that has just failed on this thread."""
    code = ctypes.get_last_error()
    return OSError(0, ctypes.FormatError(code).strip(" ."), path, code)


def check(result: int) -> int:
    """Returns the result of a call. Raises `OSError` if it is false or null, which is a failure."""
    if not result:
        raise last_error()
    return result


_close_handle = declare("kernel32", "CloseHandle", BOOL, HANDLE)


class Handle:
    """Owns a handle, and closes it at the latest when it is collected."""

    def __init__(self, value: int) -> None:
        self.value = value
        self._close_handle = _close_handle  # at exit, the module's names may go first

    def close(self) -> None:
        value = self.value
        self.value = 0
        if value:
            self._close_handle(value)

    __del__ = close
