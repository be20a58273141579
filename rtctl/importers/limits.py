"""How large a record may be. Each limit is checked before what it bounds is read."""

from pathlib import Path

from rtctl.errors import InputError

MOST_BYTES = 2 << 30  # of text, or of arrays once they are unpacked
MOST_COLUMNS = 4096
MOST_CHARACTERS = 200_000  # of one line
MOST_CELLS = 20_000_000  # of a workbook
MOST_ITEMS = 100_000  # variables, fields and groups
MOST_DEPTH = 24


def check_bytes(path: Path, size: float) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{path}: holds {size / 2**30:.3g} GiB, and the limit is {MOST_BYTES >> 30} GiB: save fewer signals or rows"
        )
