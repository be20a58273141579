"""How a user's code reports an index outside its array, without raising and without allocating.

The function returns at once. numba then hands a 32-bit status and a 64-bit word up through every
caller, as it would for an exception:

    status = (file + 1) * 2**20 + line
    word   = index * 2**32 + size

`file` is a position in `CheckedCode.files`, and the index is clamped to 32 bits. `index_checks`
packs these two numbers, and this module unpacks them.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from rtctl.errors import InputError
from rtctl.jit.compiler import helper
from rtctl.jit.record import Record, Stored

LINE_BITS = 20  # a user's file has at most 2**20 bytes, and so no more lines
LAST_LINE = 2**LINE_BITS - 1
UNLISTED_FILE = 2 ** (31 - LINE_BITS) - 2  # the highest file number with a positive status
SIZE_BITS = 32
LOWEST_INDEX = -(2**31)
HIGHEST_INDEX = 2**31 - 1

PLANT_CODE = 0  # the `BadIndex.trip_code` of a user's plant
# The status of a simulated driver's read once it has filled in `Frame.bad_index`. No card's
# library returns this number.
BAD_INDEX_IN_PLANT = -(2**31) + 1

INDEX_HINT = "keep each index within its array; the last element's is the size less 1"


class BadIndex(Record):
    """The details of a bad index. The fields are signals in the log of a run with a user's code."""

    trip_code: Annotated[int, Stored(np.int16)]  # whose code: a position in `Layout.code_roles`
    trip_file: Annotated[int, Stored(np.int16)]  # a position in that code's `CheckedCode.files`
    trip_line: Annotated[int, Stored(np.int32)]  # the line in that file
    trip_index: Annotated[int, Stored(np.int32)]  # the index, clamped to 32 bits
    trip_size: Annotated[int, Stored(np.int32)]  # the size of the dimension that it indexes


class BadIndexError(InputError):
    """A user's function, called from Python, has used an index outside its array."""


@helper
def unpack_bad_index(bad_index: BadIndex, code: int, status: int, word: int) -> None:
    """Unpacks the status and the word that a user's function returned into `bad_index`."""
    bad_index.trip_code = code
    bad_index.trip_file = (status >> LINE_BITS) - 1
    bad_index.trip_line = status & LAST_LINE
    bad_index.trip_index = word >> SIZE_BITS
    bad_index.trip_size = word & HIGHEST_INDEX


def describe_bad_index(bad_index: BadIndex, files: Sequence[str]) -> str:
    """Returns a text such as "law.py:11: index 4 is outside an array of size 4"."""
    if 0 <= bad_index.trip_file < len(files):
        place = f"{files[bad_index.trip_file]}:{bad_index.trip_line}"
    else:
        place = "in a library function or an overload that it calls"
    if bad_index.trip_index in (LOWEST_INDEX, HIGHEST_INDEX):
        index = "an index of more than 32 bits, such as int() makes of NaN or infinity,"
    else:
        index = f"index {bad_index.trip_index}"
    return f"{place}: {index} is outside an array of size {bad_index.trip_size}"
