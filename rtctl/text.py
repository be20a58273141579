"""Reads text files in whatever encoding an editor or instrument saved them."""

import codecs
import math
from pathlib import Path

from rtctl.errors import InputError

_HEAD = 1 << 20  # bytes that show a large file to be no text
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_head(path: Path, count: int, most_bytes: float = math.inf) -> bytes:
    """The first `count` bytes of a file that is no larger than `most_bytes`."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file: name one")
        with path.open("rb") as file:
            if (size := path.stat().st_size) > most_bytes:
                raise InputError(f"{path}: is larger than the limit of {most_bytes // 1024} KiB: is it the right file?")
            return file.read(min(count, size))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file: check the name and the current folder") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text, with plain newlines."""
    head = read_head(path, _HEAD, most_bytes)
    if len(head) == _HEAD and "utf-8" in encodings(head) and b"\0" in head[: _HEAD // 2]:
        raise InputError(f"{path}: is not a text file: save it as plain UTF-8 text")
    data = read_head(path, most_bytes, most_bytes)
    for encoding in encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a\0")
        if "\0" not in text:
            return plain_newlines(text)
    raise InputError(f"{path}: is not a text file: save it as plain UTF-8 text")


def plain_newlines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def encodings(data: bytes) -> tuple[str, ...]:
    """Those to try, in order."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    head = data[:400]
    if head[1::2].count(0) > len(head) / 4:
        return ("utf-16-le",)
    if head[0::2].count(0) > len(head) / 4:
        return ("utf-16-be",)
    return ("utf-8", "cp1252", "latin-1")
