"""`rtctl.system.shared_memory` as mapped files on the local disk.

Windows' own named memory would go with its last holder, and a killed run's rows with it. The files
are marked as temporary, so Windows writes them back only when it needs the memory.
"""

import ctypes
import errno
import mmap
import msvcrt
import os
import time

from rtctl.system.windows import files, locks, security
from rtctl.system.windows.api import declare
from rtctl.system.windows.folders import local_folder

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from rtctl.system.locks import OpenFile

_TEMPORARY = 0x100
_NOT_CONTENT_INDEXED = 0x2000
_OPEN_REPARSE_POINT = 0x20_0000  # opens a link itself, and not its target
_READ_AND_WRITE = files.GENERIC_READ | files.GENERIC_WRITE

_uptime_ms = declare("kernel32", "GetTickCount64", ctypes.c_uint64)

handle_of = msvcrt.get_osfhandle
remove = files.remove_file


def default_folder() -> str:
    return local_folder("Shared")


def user_number() -> int:
    """Returns the last part of the user's security identifier."""
    return int(security.USER.rpartition("-")[2])


def descriptor_of(handle: int) -> int:
    return msvcrt.open_osfhandle(handle, os.O_NOINHERIT)


def create_new(path: str) -> int:
    os.makedirs(default_folder(), exist_ok=True)
    flags = _TEMPORARY | _NOT_CONTENT_INDEXED
    handle = files.open_handle(path, _READ_AND_WRITE, files.CREATE_NEW, flags, security.OWNER_ONLY)
    descriptor = descriptor_of(handle)
    if not security.is_ours(handle):  # as on FAT, where `rtctl stop` would then refuse the file
        os.close(descriptor)
        remove(path)
        raise PermissionError(errno.EPERM, "its disk does not keep files' owners", path)
    return descriptor


def allocate(file: "OpenFile", size: int) -> None:
    files.reserve_space(file, 0, size)


def open_existing(path: str, *, writable: bool) -> int:
    access = _READ_AND_WRITE if writable else files.GENERIC_READ
    handle = files.open_handle(path, access, files.OPEN_EXISTING, _OPEN_REPARSE_POINT)
    descriptor = descriptor_of(handle)
    try:
        if os.path.islink(path) or not security.is_ours(handle):
            raise PermissionError(errno.EPERM, "it belongs to another user", path)
        if _predates_restart(descriptor):
            remove(path)
            raise FileNotFoundError(errno.ENOENT, "the PC has restarted since it was made", path)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def _predates_restart(descriptor: int) -> bool:
    """After a power cut, only some pages of such a file are on the disk, so none can be trusted."""
    boot_time = time.time() - _uptime_ms() / 1000
    if os.fstat(descriptor).st_mtime >= boot_time:
        return False
    with open(descriptor, "rb", closefd=False) as file:
        return not locks.is_locked_elsewhere(file)  # if it is, the PC's clock has been set


# Windows promises that mappings of a file agree with each other, but not with its reads and writes.


def read_at(descriptor: int, offset: int, size: int) -> bytes:
    if not os.fstat(descriptor).st_size:  # it is being created, and cannot be mapped yet
        return b""
    with map_whole(descriptor, writable=False, prefault=False) as memory:
        return memory[offset : offset + size]


def write_at(descriptor: int, offset: int, content: bytes) -> None:
    with map_whole(descriptor, writable=True, prefault=False) as memory:
        memory[offset : offset + len(content)] = content


def map_whole(descriptor: int, *, writable: bool, prefault: bool) -> mmap.mmap:
    memory = mmap.mmap(descriptor, 0, access=mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ)
    if prefault:
        memory[:: mmap.PAGESIZE]  # reads a byte of each page
    return memory
