"""Marks a file as in use, in a way that ends with the process however that ends.

The lock belongs to the open file. A child that is handed the file shares the lock, which then
lasts until both have closed it. `rtctl stop --now` imports this module, so it must stay light.
"""

import sys

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from os import PathLike
    from typing import Protocol

    class OpenFile(Protocol):
        def fileno(self) -> int: ...


def take_lock(file: "OpenFile") -> None:
    """Waits until no other holder has the file's lock, and takes it. Raises `OSError`."""
    import fcntl

    fcntl.flock(file, fcntl.LOCK_EX)


def release_lock(file: "OpenFile") -> None:
    """Gives the lock up. Closing the file does not do that while it is mapped into memory."""
    import fcntl

    fcntl.flock(file, fcntl.LOCK_UN)


def is_locked_elsewhere(file: "OpenFile") -> bool:
    """Returns whether the lock is held through another opening of the file. Raises `OSError`."""
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(file, fcntl.LOCK_UN)
    return False


def lock_is_held(path: "PathLike[str]") -> bool | None:
    """Returns None if the file is missing, or lies on a network share that has no locks."""
    if sys.platform == "win32":
        return False
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            return is_locked_elsewhere(file)
    except OSError:
        return None


def in_use(path: "PathLike[str]") -> bool:
    """Returns whether some process is known to hold the file's lock."""
    return bool(lock_is_held(path))
