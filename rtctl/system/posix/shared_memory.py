"""`rtctl.system.shared_memory` on tmpfs: on a disk, each write-back would cause a page fault."""

import os

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from mmap import mmap

    from rtctl.system.locks import OpenFile

_OWNER_ONLY = 0o600


def default_folder() -> str:
    return "/dev/shm"


def user_number() -> int:
    return os.getuid()


def create_new(path: str) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, _OWNER_ONLY)


def allocate(file: "OpenFile", size: int) -> None:
    os.posix_fallocate(file.fileno(), 0, size)


def open_existing(path: str, *, writable: bool) -> int:
    access = os.O_RDWR if writable else os.O_RDONLY
    descriptor = os.open(path, access | os.O_NOFOLLOW)
    if os.fstat(descriptor).st_uid != os.getuid():
        from errno import EPERM

        os.close(descriptor)
        raise PermissionError(EPERM, "it belongs to another user", path)
    return descriptor


def handle_of(descriptor: int) -> int:
    return descriptor


def descriptor_of(handle: int) -> int:
    return handle


def read_at(descriptor: int, offset: int, size: int) -> bytes:
    return os.pread(descriptor, size, offset)


def write_at(descriptor: int, offset: int, content: bytes) -> None:
    os.pwrite(descriptor, content, offset)


def map_whole(descriptor: int, *, writable: bool, prefault: bool) -> "mmap":
    import mmap

    flags = mmap.MAP_SHARED
    if prefault:
        flags |= mmap.MAP_POPULATE
    protection = mmap.PROT_READ
    if writable:
        protection |= mmap.PROT_WRITE
    return mmap.mmap(descriptor, 0, flags, protection)


def remove(path: str) -> None:
    try:
        os.unlink(path)
    except FileNotFoundError:
        return
