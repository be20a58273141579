"""Remembers which logs are intact, so that a listing need not check their signals again.

The entries are small files in rtctl's cache folder. An entry's name depends on the log's size,
inode and times, so any change to the log makes its entries unreachable.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

from rtctl._version import __version__
from rtctl.jit.cache import cache_root, read_cached, write_cached
from rtctl.log.provenance import MAX_SEALED_LOG_BYTES, FileKind, written_by_rtctl
from rtctl.system.files import change_time_ns

_INTEGRITY_TOPIC = "whole"
_NAME_DIGITS = 24  # hexadecimal digits of a SHA-256 that name a cache folder or file


def cache_path(log: Path, topic: object) -> Path:
    """Returns the cache file for one `topic` about a log in its present state. Raises `OSError`.

    The topic may be any value with a stable `repr`.
    """
    stat = log.stat()
    identity = (
        log.name,
        __version__,
        topic,
        stat.st_ino,
        stat.st_size,
        stat.st_mtime_ns,
        change_time_ns(log),
    )
    folder_name = _hashed_name(bytes(log.absolute().parent))
    return cache_root() / folder_name / _hashed_name(repr(identity).encode())


def cache_integrity(log: Path, is_intact: bool) -> None:
    """Caches whether a log is intact, after it was written or checked."""
    with suppress(OSError):
        write_cached(cache_path(log, _INTEGRITY_TOPIC), repr(is_intact).encode())


def is_known_intact(log: Path) -> bool:
    """Returns whether the cache or the log's seal shows that it is intact. Raises `OSError`."""
    cached = read_cached(cache_path(log, _INTEGRITY_TOPIC))
    if cached:
        return cached == b"True"
    if log.stat().st_size > MAX_SEALED_LOG_BYTES or not written_by_rtctl(log, FileKind.LOG):
        return False
    cache_integrity(log, True)
    return True


def _hashed_name(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_NAME_DIGITS]
