"""Remembers which logs were written or found whole, so that a listing need not read them again."""

import hashlib
from contextlib import suppress
from pathlib import Path

from rtctl._version import __version__
from rtctl.jit.cache import cache_root, keep, kept
from rtctl.log.provenance import LARGEST_SEALED_LOG, FileKind, written_by_rtctl

_WHOLE = "whole"


def note_path(log: Path, topic: object) -> Path:
    """Where a fact about a log is kept for as long as the file stays as it is. Raises `OSError`."""
    stat = log.stat()
    identity = (
        log.name,
        __version__,
        topic,
        stat.st_ino,
        stat.st_size,
        stat.st_mtime_ns,
        stat.st_ctime_ns,
    )
    folder = cache_root() / hashlib.sha256(bytes(log.absolute().parent)).hexdigest()[:24]
    return folder / hashlib.sha256(repr(identity).encode()).hexdigest()[:24]


def note_whole(log: Path, whole: bool) -> None:
    with suppress(OSError):
        keep(note_path(log, _WHOLE), repr(whole).encode())


def known_whole(log: Path) -> bool:
    """By a note, or by its seal. Raises `OSError`."""
    if note := kept(note_path(log, _WHOLE)):
        return note == b"True"
    sealed = log.stat().st_size <= LARGEST_SEALED_LOG and written_by_rtctl(log, FileKind.LOG)
    if sealed:
        note_whole(log, True)
    return sealed
