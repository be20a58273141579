"""Reads text files in whatever encoding an editor or an instrument saved them.

Experiment files, users' code and records are all decoded here.
"""

import math
from pathlib import Path

from charset_normalizer import from_bytes

from rtctl.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_BYTE_ORDER_MARK = "\ufeff"
_END_PADDING = "\x1a\0"  # the end-of-file mark of DOS, and unwritten bytes


def read_head(path: Path, count: int, max_bytes: float = math.inf) -> bytes:
    """Returns the first `count` bytes of a file.

    Raises `InputError` if it is no regular file, cannot be read, or is larger than `max_bytes`.
    """
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file: name one")
        with path.open("rb") as file:
            size = path.stat().st_size
            if size > max_bytes:
                raise InputError(
                    f"{path}: is larger than the limit of {max_bytes // 1024} KiB: "
                    "is it the right file?"
                )
            return file.read(min(count, size))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file: check the name and the current folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def decode(data: bytes) -> str | None:
    """Returns the text with plain newlines, or None if the bytes are in none of the encodings."""
    # With a lower threshold, the library rejects a table of numbers as too unlike any language.
    match = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best()
    if match is None:
        return None
    text = str(match).lstrip(_BYTE_ORDER_MARK).rstrip(_END_PADDING)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, max_bytes: int) -> str:
    """Returns a file's text, with plain newlines.

    Raises `InputError` if the file cannot be read, is larger than `max_bytes`, or is not text.
    """
    text = decode(read_head(path, max_bytes, max_bytes))
    if text is None or "\0" in text:
        raise InputError(f"{path}: is not a text file: save it as plain UTF-8 text")
    return text
