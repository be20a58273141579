"""A table of numbers that is loaded before the start, and that compiled code reads."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from rtctl.jit.compiler import helper
from rtctl.jit.record import Record, fields_of

MOST_TABLE_VALUES = 50_000_000  # in all the tables of one experiment


class Table(Record):
    """A field of a gains record. The numbers lie elsewhere, row by row, and no live change reaches them."""

    address: int  # set by the machine that runs it; 0 in a program and in a log
    rows: int
    columns: int
    rising: int = 0  # column 0 never falls


def tables_in(gains: Record | type[Record]) -> list[str]:
    return [name for name, field in fields_of(gains).items() if field.base is Table]


def bind(table: Table, values: NDArray[np.float64]) -> None:
    """`values` is a matrix in C's order, and must outlive the table."""
    table.address, (table.rows, table.columns) = values.ctypes.data, values.shape
    table.rising = bool((values[1:, 0] >= values[:-1, 0]).all())


def _load(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # The address space tells code for many runs that this lies outside their records.
        return builder.load(builder.inttoptr(values[0], ir.DoubleType().as_pointer(addrspace=1)))

    return types.float64(types.int64), build


_float_at: Callable[[int], float] = intrinsic(_load)


@helper
def _within(index: float, count: int) -> int:
    """Compared before it is made whole, since a large float has no integer."""
    return count - 1 if index >= count - 1 else int(index) if index > 0 else 0


@helper
def cell(table: Table, row: float, column: int) -> float:
    """Rows and columns count from 0. Beyond the rows it gives the end's value, and for a column it lacks, NaN."""
    if table.rows < 1 or not 0 <= column < table.columns or row != row:
        return math.nan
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
