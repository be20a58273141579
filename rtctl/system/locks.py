"""Marks a file as in use, in a way that ends with the process however that ends.

`rtctl stop --now` imports this module, so it must stay light.
"""

import sys

if sys.platform == "win32":
    from rtctl.system.windows import locks as _side
else:
    from rtctl.system.posix import locks as _side

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from os import PathLike
    from typing import Protocol

    class OpenFile(Protocol):
        def fileno(self) -> int: ...


take_lock = _side.take_lock
"""Marks an open file as in use. It keeps nobody from reading or writing. Raises `OSError`."""

release_lock = _side.release_lock
"""Gives the lock up. Closing the file does not do that while it is mapped into memory."""

is_locked_elsewhere = _side.is_locked_elsewhere
"""Returns whether the lock is held through another opening of the file. Raises `OSError`."""


def lock_is_held(path: "PathLike[str]") -> bool | None:
    """Returns None if the file is missing, or lies on a network share that has no locks."""
    from rtctl.system.files import open_removable

    try:
        with open(path, "rb", opener=open_removable) as file:
            return is_locked_elsewhere(file)
    except OSError:
        return None


def in_use(path: "PathLike[str]") -> bool:
    """Returns whether some process is known to hold the file's lock."""
    return bool(lock_is_held(path))
