"""How a user's code reports an index that lies outside its array, without raising and without allocating.

The function returns at once. numba hands a status and one word up through every caller, as it would for an exception:

    status = (file + 1) * 2**20 + line
    word   = index * 2**32 + size

`file` is a position in `CheckedCode.files`. The index is clamped to 32 bits.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from rtctl.errors import InputError
from rtctl.jit.compiler import helper
from rtctl.jit.record import Record, Stored

LINE_BITS = 20  # a user's file has at most 2**20 bytes
LAST_LINE = 2**LINE_BITS - 1
UNLISTED_FILE = 2 ** (31 - LINE_BITS) - 2  # the highest number that keeps the status positive
LOWEST_INDEX = -(2**31)
HIGHEST_INDEX = 2**31 - 1

PLANT_CODE = 0  # as `BadIndex.trip_code`
# The status of a simulated driver's read once it has filled in `Frame.bad_index`. No card's library gives this number.
BAD_INDEX_IN_PLANT = -(2**31) + 1

INDEX_HINT = "keep each index within its array; the last element's is the size less 1"


class BadIndex(Record):
    """Its fields are signals in the log of a run that has code of a user's."""

    trip_code: Annotated[int, Stored(np.int16)]  # a position in `Layout.code_roles`
    trip_file: Annotated[int, Stored(np.int16)]
    trip_line: Annotated[int, Stored(np.int32)]
    trip_index: Annotated[int, Stored(np.int32)]
    trip_size: Annotated[int, Stored(np.int32)]


class BadIndexError(InputError):
    """A user's code that Python has called has met an index outside its array."""


@helper
def note_bad_index(bad_index: BadIndex, code: int, status: int, word: int) -> None:
    """Unpacks what a user's function has returned."""
    bad_index.trip_code = code
    bad_index.trip_file = (status >> LINE_BITS) - 1
    bad_index.trip_line = status & LAST_LINE
    bad_index.trip_index = word >> 32
    bad_index.trip_size = word & HIGHEST_INDEX


def describe_bad_index(bad_index: BadIndex, files: Sequence[str]) -> str:
    """Returns the place and the finding, as in "law.py:11: index 4 is outside an array of size 4"."""
    if 0 <= bad_index.trip_file < len(files):
        place = f"{files[bad_index.trip_file]}:{bad_index.trip_line}"
    else:
        place = "in a library function or an overload that it calls"
    if bad_index.trip_index in (LOWEST_INDEX, HIGHEST_INDEX):
        index = "an index of more than 32 bits, such as int() makes of NaN or infinity,"
    else:
        index = f"index {bad_index.trip_index}"
    return f"{place}: {index} is outside an array of size {bad_index.trip_size}"
