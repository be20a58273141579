"""A record's bytes as text. A serial line may have put noise among them."""

from pathlib import Path

from rtctl.errors import InputError
from rtctl.tables.limits import MOST_BYTES
from rtctl.text import encodings, plain_newlines, read_head

_HEAD = 1 << 20  # bytes that show a file to be no text
_CONTROLS = bytes([*range(9), *range(14, 26), *range(28, 32)])
_MOST_NOISE = 0.02  # a tenth of arbitrary bytes are controls


def decoded(path: Path) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    head = read_head(path, _HEAD).rstrip(b"\0")
    controls = len(head) - len(head.translate(None, _CONTROLS))
    candidates = encodings(head)
    is_binary = "utf-8" in candidates and b"\0" in head and controls > _MOST_NOISE * len(head)
    data = b"" if is_binary else read_head(path, MOST_BYTES)
    for encoding in () if is_binary else candidates:
        try:
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text or "utf-8" in candidates:
            return plain_newlines(text).replace("\0", "\ufffd"), not encoding.startswith("utf")
    raise InputError(f"{path}: is not a text file, nor of another format that rtctl reads: export it as CSV or MAT")
