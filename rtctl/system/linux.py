"""Every call that is particular to the operating system. Paced runs are for Linux; this imports anywhere."""

import ctypes
import hashlib
import os
import socket
import struct
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rtctl.errors import RigError
from rtctl.stopping import shared_prefix

_MCL_CURRENT = 1
_PR_SET_TIMERSLACK = 29
_PR_SET_NAME = 15


def require_linux(what: str, mend: str) -> None:
    if sys.platform != "linux":
        raise RigError(f"{what} needs Linux: {mend}")


def shared_path(name: str) -> Path:
    """A name for this user's shared memory. It is on tmpfs: a mapped disk file faults after each write-back."""
    return Path(shared_prefix() + name)


def create_private(path: Path, size: int) -> int:
    """A new file for its owner alone. Its memory is set aside now, so that no later write can fail."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError:
        os.close(descriptor)
        path.unlink()
        raise
    return descriptor


def open_private(path: Path, *, writable: bool) -> int:
    """Opens shared memory, unless another user has put something in its place."""
    descriptor = os.open(path, (os.O_RDWR if writable else os.O_RDONLY) | os.O_NOFOLLOW)
    if os.fstat(descriptor).st_uid != os.getuid():
        os.close(descriptor)
        raise PermissionError(1, "it belongs to another user", str(path))
    return descriptor


def take_lock(descriptor: int) -> None:
    """Marks a file as in use until every copy of `descriptor` is closed, however its process ends."""
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX)


def release_lock(descriptor: int) -> None:
    """Closing is not enough where the file is also mapped."""
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_UN)


def in_use(path: Path) -> bool:
    return bool(lock_is_held(path))


def lock_is_held(path: Path) -> bool | None:
    """None where that cannot be told, as on a share without locks."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return True if isinstance(error, BlockingIOError) else None
    return False


def _address(name: str) -> str:
    return f"\0rtctl-{hashlib.sha256(os.fsencode(name)).hexdigest()[:32]}"


def claim_name(name: str) -> socket.socket | None:
    """Takes a name for the whole machine, or gives None if it is taken.

    It is an abstract Unix socket: no file, no network port, and gone with the last process that holds it.
    """
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(_address(name))
    except OSError:
        claim.close()
        return None
    claim.listen(128)
    return claim


def connect_to_name(name: str, timeout: float) -> socket.socket:
    link = socket.socket(socket.AF_UNIX)
    link.settimeout(timeout)
    try:
        link.connect(_address(name))
    except OSError:
        link.close()
        raise
    return link


def peer_of(link: socket.socket) -> tuple[int, int]:
    """The process and the user at the other end."""
    process, user, _ = struct.unpack(
        "iII", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    )
    return process, user


def _cores(listed: str) -> set[int]:
    spans = [part.split("-") for part in listed.strip().split(",") if part]
    return {core for span in spans for core in range(int(span[0]), int(span[-1]) + 1)}


def read_setting(path: str) -> str:
    """A line from /proc or /sys; empty if this kernel has none."""
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def isolated_cores() -> set[int]:
    return _cores(read_setting("/sys/devices/system/cpu/isolated"))


@dataclass
class Core:
    number: int
    claim: socket.socket | None


def claim_core(wanted: int | None, *, lowest: bool = False) -> Core | None:
    """A core that no other rtctl loop is using: an isolated one if possible, else the highest."""
    if wanted is not None:
        return Core(wanted, claim_name(f"core-{wanted}"))
    ordinary = sorted(os.sched_getaffinity(0) - isolated_cores(), reverse=not lowest)
    for number in ordinary if lowest else [*sorted(isolated_cores()), *ordinary]:
        if claim := claim_name(f"core-{number}"):
            return Core(number, claim)
    return None


def pin_thread(core: int) -> bool:
    try:
        os.sched_setaffinity(0, {core})
    except (OSError, OverflowError):
        return False
    return True


@contextmanager
def away_from(core: int) -> Iterator[None]:
    """Keeps this thread, and those it starts, off the loop's core."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, before - {core} or before)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def raise_priority(priority: int) -> int:
    """Asks for SCHED_FIFO for this thread. Gives the priority granted, or 0."""
    import resource

    allowed = resource.getrlimit(resource.RLIMIT_RTPRIO)[0]
    for attempt in (priority, min(priority, allowed)):
        if attempt > 0:
            with suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(attempt))
                return attempt
    with suppress(OSError):  # in case a real-time policy was inherited
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    return 0


def may_raise_priority() -> bool:
    with ThreadPoolExecutor(1) as thread:
        return bool(thread.submit(raise_priority, 1).result())


def become_idle() -> bool:
    """From now on this thread runs only when its core has nothing else to do."""
    try:
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    except OSError:
        return False
    return True


def lock_memory() -> bool:
    """Only what is mapped now: a tick maps nothing, and a later failure to lock would break an allocation."""
    return bool(ctypes.CDLL(None).mlockall(_MCL_CURRENT) == 0)


def unlock_memory() -> None:
    ctypes.CDLL(None).munlockall()


def prepare_thread(name: str) -> None:
    """Names this thread for `top`, and removes the 50 µs by which Linux may extend an ordinary sleep."""
    libc = ctypes.CDLL(None)
    libc.prctl(_PR_SET_NAME, name.encode(), 0, 0, 0)
    libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1), 0, 0, 0)
