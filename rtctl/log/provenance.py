"""Recognises a file that rtctl wrote and that nobody has changed since.

A format with room for a comment carries a seal: the text "rtctl KIND DIGEST", in which the digest
covers the rest of the file. The writer embeds `blank_seal`, and `seal` fills in the digest.

CSV has no such room. Its kind and digest are instead the name of an empty marker file in the
user's state folder. That works on any file system, but only for the user who wrote the file.
"""

import hashlib
import mmap
import os
import re
import zlib
from contextlib import suppress
from enum import Enum
from pathlib import Path

from rtctl.system.folders import state_folder

MAX_SEALED_LOG_BYTES = 64 << 20  # a larger log is checked as fast signal by signal
_DIGEST_DIGITS = 32  # hexadecimal digits of the SHA-256 that are kept
_PNG_CRC_BYTES = 4  # they follow the seal in a PNG and depend on it, so the digest skips them
_READ_BYTES = 1 << 20  # hashed at a time


class FileKind(Enum):
    """What rtctl wrote a file as. The value appears in seals and in messages."""

    EXPORT = "export"
    LISTING = "listing of logs"
    SWEEP = "table of a sweep"
    FIGURE = "figure"
    REPORT = "report"
    SCHEMA = "schema"
    LOG = "log"  # never replaced: its seal serves as a fast proof that it is intact


def blank_seal(kind: FileKind) -> str:
    """Returns the placeholder that a writer embeds in its file, for `seal` to complete."""
    return _seal_prefix(kind) + "0" * _DIGEST_DIGITS


def seal(path: Path, kind: FileKind) -> None:
    """Marks a finished file as rtctl's. A file without a placeholder is left as it is."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        _create_csv_marker(path, kind)
        return
    offset = _find_digest(path, kind)
    if offset is None:
        return
    digest = _compute_digest(path, offset)
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(digest)
        if suffix == ".png":  # the chunk that holds the seal needs a new CRC
            chunk = b"tEXtSoftware\0" + _seal_prefix(kind).encode() + digest
            file.write(zlib.crc32(chunk).to_bytes(_PNG_CRC_BYTES))


def written_by_rtctl(path: Path, kind: FileKind) -> bool:
    """Returns whether rtctl wrote the file as that `kind`, and it is unchanged since."""
    try:
        if path.is_symlink() or not path.is_file() or not path.stat().st_size:
            return False
        if path.suffix.lower() == ".csv":
            marker = _csv_marker(path, kind)
            return marker is not None and marker.exists()
        offset = _find_digest(path, kind)
        if offset is None:
            return False
        with path.open("rb") as file:
            file.seek(offset)
            return file.read(_DIGEST_DIGITS) == _compute_digest(path, offset)
    except OSError:
        return False


def _create_csv_marker(path: Path, kind: FileKind) -> None:
    marker = _csv_marker(path, kind)
    if marker is None:
        return
    with suppress(OSError):  # without its marker, the file counts as the user's
        marker.parent.mkdir(parents=True, exist_ok=True)
        marker.touch()


def _csv_marker(path: Path, kind: FileKind) -> Path | None:
    """Returns the path of a CSV file's marker, or None if the user has no state folder."""
    folder = state_folder()
    if not folder.is_absolute():
        return None
    return folder / "written" / f"{kind.name.lower()}-{_compute_digest(path).decode()}"


def _seal_prefix(kind: FileKind) -> str:
    return f"rtctl {kind.value} "


def _find_digest(path: Path, kind: FileKind) -> int | None:
    """Returns the offset in bytes of the seal's digest, or None if the file has no such seal."""
    pattern = _seal_prefix(kind).encode() + rb"([0-9a-f]{%d})" % _DIGEST_DIGITS
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        match = re.search(pattern, content)
        return match.start(1) if match else None


def _compute_digest(path: Path, digest_offset: int | None = None) -> bytes:
    """Hashes the whole file, except for the digest that it holds at `digest_offset`."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        if digest_offset is not None:
            digest.update(file.read(digest_offset))
            file.seek(_DIGEST_DIGITS + _PNG_CRC_BYTES, os.SEEK_CUR)
        while block := file.read(_READ_BYTES):
            digest.update(block)
    return digest.hexdigest()[:_DIGEST_DIGITS].encode()
