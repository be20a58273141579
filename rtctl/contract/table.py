"""Tables as Python handles them: finding them in a kernel's gains, and attaching their numbers.

The record, and the helpers with which compiled code reads it, are defined in `rtctl.jit.table`,
beside the index checks that must trust them.
"""

import numpy as np
from numpy.typing import NDArray

from rtctl.jit.record import Record, fields_of
from rtctl.jit.table import Table

MAX_TABLE_VALUES = 50_000_000  # in all the tables of one experiment, which is 400 MB; empirical


def tables_in(gains: Record | type[Record]) -> list[str]:
    """Returns the names of the fields that are tables."""
    return [name for name, field in fields_of(gains).items() if field.base is Table]


def bind(table: Table, values: NDArray[np.float64]) -> None:
    """Points the table at `values`, a C-contiguous matrix that must outlive it."""
    table.address = values.ctypes.data
    table.rows, table.columns = values.shape
    first_column = values[:, 0]
    table.rising = bool((first_column[1:] >= first_column[:-1]).all())
