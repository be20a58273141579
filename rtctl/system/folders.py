"""Where this system keeps a user's files of rtctl's. The folders need not exist.

A folder is relative if the user has no home. `rtctl stop --now` must not import this module, as
pathlib is slow to import.
"""

import os
import sys
import tempfile
from pathlib import Path


def state_folder() -> Path:
    """Returns the folder for what must be remembered between runs."""
    return _user_folder("XDG_STATE_HOME", posix_default="~/.local/state", windows_name="State")


def cache_folder() -> Path:
    """Returns the folder for what can be computed again."""
    return _user_folder("XDG_CACHE_HOME", posix_default="~/.cache", windows_name="Cache")


def _user_folder(variable: str, *, posix_default: str, windows_name: str) -> Path:
    chosen = os.environ.get(variable)
    if sys.platform == "win32" and not chosen:
        from rtctl.system.windows.folders import local_folder

        return Path(local_folder(windows_name))
    return Path(expand_home(chosen or posix_default), "rtctl")


def temporary_folder_on_disk() -> str:
    """Prefers /var/tmp unless the user has set TMPDIR, because /tmp is often held in memory."""
    if sys.platform != "win32" and "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK):
        return "/var/tmp"
    return tempfile.gettempdir()


def expand_home(path: str) -> str:
    return os.path.expanduser(path)
