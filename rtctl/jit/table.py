"""A table of numbers that is loaded before the run, and the helpers with which kernels read it.

This is the only file of rtctl in which code that a user's kernel calls may read a raw address:
`unchecked_operations` trusts it. So every read must go through `cell`, which keeps within the
table, and every public helper must take the table as its first argument, whose type is checked.

The fingerprint of a user's kernel covers each function here that it reaches: its name, its body,
its docstring, and the annotations of a function nested in it. After any edit to those, a replay
reports that the kernel has changed. Comments are free.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rtctl.jit.compiler import helper
from rtctl.jit.record import Record


class Table(Record):
    """A matrix of float64, as a field of a kernel's gains.

    The numbers lie outside the record, row by row, and a live change does not alter them.
    """

    address: int  # set just before a run; 0 in a program and in a log
    rows: int
    columns: int
    rising: int = 0  # 1 if column 0 never falls, as `look_up` requires


# A numba intrinsic (see `pointers`) that reads the float64 at an address.
def _load(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # The address space tells code for many runs that this lies outside their records.
        return builder.load(builder.inttoptr(values[0], ir.DoubleType().as_pointer(addrspace=1)))

    return types.float64(types.int64), build


_float_at: Callable[[int], float] = intrinsic(_load)


# Returns the index, rounded down and clamped to 0 ... count - 1.
@helper
def _within(index: float, count: int) -> int:
    """Compared before it is made whole, since a large float has no integer."""
    return count - 1 if index >= count - 1 else int(index) if index > 0 else 0


@helper
def cell(table: Table, row: float, column: int) -> float:
    """Rows and columns count from 0. Beyond the rows it gives the end's value, and for a column it lacks, NaN."""  # noqa: E501
    if table.rows < 1 or not 0 <= column < table.columns or row != row:
        return math.nan
    # A float64 has 8 bytes.
    return _float_at(table.address + 8 * (_within(row, table.rows) * table.columns + int(column)))


@helper
def interpolate(table: Table, row: float, column: int) -> float:
    """As `cell`, but on the straight line between two rows."""
    if not 0.0 < row < table.rows - 1:
        return cell(table, row, column)
    below = int(row)
    first = cell(table, below, column)
    return first + (row - below) * (cell(table, below + 1, column) - first)


@helper
def row_before(table: Table, x: float, column: int) -> int:
    """The last row in which the column, which must rise, is at most `x`; or else 0."""
    # A binary search.
    below, above = 0, table.rows
    while above - below > 1:
        middle = (below + above) // 2
        if cell(table, middle, column) <= x:
            below = middle
        else:
            above = middle
    return below


@helper
def look_up(table: Table, x: float, column: int) -> float:
    """The column's value where column 0 is `x`: as NumPy's `interp`. NaN if column 0 falls."""
    if not table.rising:
        return math.nan
    row = row_before(table, x, 0)
    start, first = cell(table, row, 0), cell(table, row, column)
    if x <= start or row == table.rows - 1:
        return first
    return first + (x - start) / (cell(table, row + 1, 0) - start) * (
        cell(table, row + 1, column) - first
    )
