"""Reads text files in whatever encoding an editor or instrument saved them."""

import math
from pathlib import Path

from charset_normalizer import from_bytes

from rtctl.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]


def read_head(path: Path, count: int, most_bytes: float = math.inf) -> bytes:
    """The first `count` bytes of a file that is no larger than `most_bytes`."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file: name one")
        with path.open("rb") as file:
            if (size := path.stat().st_size) > most_bytes:
                raise InputError(
                    f"{path}: is larger than the limit of {most_bytes // 1024} KiB: is it the right file?"
                )
            return file.read(min(count, size))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file: check the name and the current folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def decode(data: bytes) -> str | None:
    """Returns the text with plain newlines, or None if the bytes are in none of the encodings."""
    # The library would otherwise reject a table of numbers as too unlike any language.
    match = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best()
    if match is None:
        return None
    text = str(match).lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text, with plain newlines."""
    text = decode(read_head(path, most_bytes, most_bytes))
    if text is None or "\0" in text:
        raise InputError(f"{path}: is not a text file: save it as plain UTF-8 text")
    return text
