"""Where this system keeps a user's state and caches. The folders need not exist."""

import os
import tempfile
from pathlib import Path


def user_state_folder() -> Path:
    """Returns the folder for all programs' state. It is relative if the user has no home."""
    return Path(os.environ.get("XDG_STATE_HOME") or expand_home("~/.local/state"))


def user_cache_folder() -> Path:
    """Returns the folder for all programs' caches. It is relative if the user has no home."""
    return Path(expand_home(os.environ.get("XDG_CACHE_HOME") or "~/.cache"))


def temporary_folder_on_disk() -> str:
    """Prefers /var/tmp unless the user has set TMPDIR, because /tmp is often held in memory."""
    if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK):
        return "/var/tmp"
    return tempfile.gettempdir()


def expand_home(path: str) -> str:
    return os.path.expanduser(path)  # noqa: PTH111  (pathlib's raises if there is no home)
