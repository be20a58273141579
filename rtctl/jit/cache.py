"""The folder in which compiled code is kept, with one folder in it for each function."""

import hashlib
import logging
import os
import re
import shutil
import tempfile
import threading
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

NEWS = logging.getLogger("rtctl.compiling")
_DAY = 86400.0  # s
_STALE = 30 * _DAY
_MOST_BYTES = 500e6


@cache
def cache_root() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    root = Path(os.path.expanduser(base)) / "rtctl"  # noqa: PTH111  (Path's own raises without a home)
    try:
        root.mkdir(parents=True, exist_ok=True)
    except OSError:
        pass
    else:
        if root.is_absolute() and os.access(root, os.W_OK):
            return root
    return Path(_private_folder().name)


@cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="rtctl-cache-")


def keep(path: Path, data: bytes) -> None:
    """The file begins with its hash, so that a damaged one is made again and never run."""
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{threading.get_native_id()}")
        draft.write_bytes(hashlib.sha256(data).digest() + data)
        draft.replace(path)


def kept(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return data[32:] if hashlib.sha256(data[32:]).digest() == data[:32] else None


def note_use(folder: Path) -> None:
    with suppress(OSError):
        os.utime(folder)


def prune(root: Path) -> None:
    """Removes what has not been used for a month, and then the oldest while there is too much. Never today's."""
    folders = []
    with suppress(OSError):
        for folder in root.iterdir():
            if re.fullmatch("[0-9a-f]{24}", folder.name) and not folder.is_symlink():
                with suppress(OSError):  # another process may be pruning too
                    size = sum(path.stat().st_size for path in folder.rglob("*"))
                    folders.append((time.time() - folder.stat().st_mtime, size, folder))
    total = 0
    for age, size, folder in sorted(folders):
        total += size
        if age > _STALE or (total > _MOST_BYTES and age > _DAY):
            shutil.rmtree(folder, ignore_errors=True)


@cache
def prune_once() -> None:
    """When a process first adds to the cache."""
    prune(cache_root())
