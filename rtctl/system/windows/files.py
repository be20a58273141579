"""`rtctl.system.files` on Windows.

Windows removes or renames an open file only if every opener has allowed that, which Python's `open`
does not. Virus scanners and indexers open any new file for a moment, so a rename is retried.
"""

import ctypes
import msvcrt
import os
import time

from rtctl.system.windows.api import (
    BOOL,
    DWORD,
    ERROR_SHARING_VIOLATION,
    HANDLE,
    INVALID_HANDLE,
    POINTER,
    TEXT,
    Handle,
    check,
    declare,
    last_error,
)

TYPE_CHECKING = False  # importing `typing` or `pathlib` would delay an emergency stop
if TYPE_CHECKING:
    from pathlib import Path

    from rtctl.system.locks import OpenFile

    AnyPath = str | os.PathLike[str]

GENERIC_READ = 0x8000_0000
GENERIC_WRITE = 0x4000_0000
CREATE_NEW = 1
OPEN_EXISTING = 3
_DELETE = 0x1_0000
_READ_ATTRIBUTES = 0x80
_SHARE_EVERYTHING = 7
_SHARE_ALL_BUT_WRITING = 5
_DELETE_ON_CLOSE = 0x0400_0000
_BASIC_INFO = 0
_END_OF_FILE_INFO = 6
_NS_PER_FILE_TIME = 100

# Both are empirical, in seconds.
_RETRY_TIME = 0.5
_RETRY_INTERVAL = 0.01

_MAX_PATH = 259  # characters
_FILE_SYSTEM_KEY = r"SYSTEM\CurrentControlSet\Control\FileSystem"
_FORBIDDEN_CHARACTERS = '<>:"|?*'

_create_file = declare(
    "kernel32", "CreateFileW", HANDLE, TEXT, DWORD, DWORD, POINTER, DWORD, DWORD, HANDLE
)
_get_information = declare(
    "kernel32", "GetFileInformationByHandleEx", BOOL, HANDLE, DWORD, POINTER, DWORD
)
_set_information = declare(
    "kernel32", "SetFileInformationByHandle", BOOL, HANDLE, DWORD, POINTER, DWORD
)


class _BasicInfo(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("created", "accessed", "written", "changed")),
        ("attributes", DWORD),
    )


def open_handle(
    path: "AnyPath", access: int, disposition: int, flags: int = 0, security: object = None
) -> int:
    """Returns the handle of a file or pipe that others may read, write and remove meanwhile."""
    name = os.fspath(path)
    handle = _create_file(name, access, _SHARE_EVERYTHING, security, disposition, flags, 0)
    if handle == INVALID_HANDLE:
        raise last_error(name)
    return handle


def open_removable(path: "AnyPath", flags: int) -> int:
    """Serves the modes "r", "r+" and "x"."""
    access = GENERIC_READ
    if flags & (os.O_WRONLY | os.O_RDWR):
        access |= GENERIC_WRITE
    disposition = CREATE_NEW if flags & os.O_EXCL else OPEN_EXISTING
    return msvcrt.open_osfhandle(open_handle(path, access, disposition), os.O_NOINHERIT)


def remove_file(path: "AnyPath") -> None:
    """Renames the file, since its name stays taken until its last user closes it, and deletes it.

    `DeleteFile` would refuse a file that is mapped into memory.
    """
    doomed = os.path.join(os.path.dirname(path), f".{os.urandom(6).hex()}.removed")
    try:
        move_over(path, doomed)
    except FileNotFoundError:
        return
    Handle(open_handle(doomed, _DELETE, OPEN_EXISTING, _DELETE_ON_CLOSE)).close()


def move_over(source: "AnyPath", target: "AnyPath") -> None:
    deadline = time.monotonic() + _RETRY_TIME
    while True:
        try:
            os.replace(source, target)
            return
        except PermissionError as error:
            if time.monotonic() > deadline:
                error.strerror = "it is open in another program, or is read-only"
                raise
        time.sleep(_RETRY_INTERVAL)


def reserve_space(file: "OpenFile", offset: int, size: int) -> None:
    end = ctypes.c_int64(offset + size)
    if os.fstat(file.fileno()).st_size < end.value:
        handle = msvcrt.get_osfhandle(file.fileno())
        check(_set_information(handle, _END_OF_FILE_INFO, ctypes.byref(end), ctypes.sizeof(end)))


def change_time_ns(path: "Path") -> int:
    """Asks Windows itself, since `st_ctime` is the time of creation here."""
    file = Handle(open_handle(path, _READ_ATTRIBUTES, OPEN_EXISTING))
    times = _BasicInfo()
    check(_get_information(file.value, _BASIC_INFO, ctypes.byref(times), ctypes.sizeof(times)))
    return int(times.changed) * _NS_PER_FILE_TIME


def is_open_for_writing(path: "Path") -> bool:
    """Tries to open it in a way that admits no writer."""
    handle = _create_file(
        str(path), GENERIC_READ, _SHARE_ALL_BUT_WRITING, None, OPEN_EXISTING, 0, 0
    )
    if handle == INVALID_HANDLE:
        return ctypes.get_last_error() == ERROR_SHARING_VIOLATION
    Handle(handle).close()
    return False


def name_problem(path: "Path") -> str | None:
    """Some of these names raise no error: `a:b.h5` hides its data in a stream of the file `a`."""
    names = path.parts[1:] if path.anchor else path.parts
    for name in names:
        for character in name:
            if character in _FORBIDDEN_CHARACTERS or character < " ":
                return f"Windows allows no {character!r} in a name"
        if name != ".." and name.endswith((".", " ")):
            return "Windows drops a dot or a space at the end of a name"
        if _is_device(name):
            return f"Windows takes {name} for a device"
    if len(os.path.abspath(path)) > _MAX_PATH and not _allows_long_paths():
        return f"this Windows allows {_MAX_PATH} characters in a full path"
    return None


def _allows_long_paths() -> bool:
    import winreg

    try:
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, _FILE_SYSTEM_KEY) as key:
            return bool(winreg.QueryValueEx(key, "LongPathsEnabled")[0])
    except OSError:
        return False


def _is_device(name: str) -> bool:
    stem = name.partition(".")[0].rstrip().upper()
    is_port = len(stem) == len("COM1") and stem[:3] in ("COM", "LPT") and stem[3] in "123456789¹²³"
    return is_port or stem in ("CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$")
