"""How large a record may be. Each limit is checked before what it bounds is read."""

from pathlib import Path

from rtctl.errors import InputError

_GIB = 2**30

MAX_BYTES = 2 * _GIB  # of text, or of arrays once they are unpacked
MAX_COLUMNS = 4096
MAX_LINE_LENGTH = 200_000  # characters
MAX_CELLS = 20_000_000  # of one sheet of a workbook
MAX_ITEMS = 100_000  # variables, fields and groups of an HDF5 file
MAX_DEPTH = 24  # of nested structs and groups


def check_bytes(path: Path, size: float) -> None:
    """Raises `InputError` if the file would take more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise InputError(
            f"{path}: holds {size / _GIB:.3g} GiB, and the limit is {MAX_BYTES // _GIB} GiB: "
            "save fewer signals or rows"
        )
