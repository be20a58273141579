"""`rtctl.system.locks` by `flock`.

The lock belongs to the open file. A child that is handed the file shares the lock, which then
lasts until both have closed it.
"""

import fcntl

TYPE_CHECKING = False  # importing `typing` would delay an emergency stop
if TYPE_CHECKING:
    from rtctl.system.locks import OpenFile


def take_lock(file: "OpenFile") -> None:
    fcntl.flock(file, fcntl.LOCK_EX)


def release_lock(file: "OpenFile") -> None:
    fcntl.flock(file, fcntl.LOCK_UN)


def is_locked_elsewhere(file: "OpenFile") -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(file, fcntl.LOCK_UN)
    return False
