"""A signal through the rows of a table.

Its columns are the value; the time, if from a file; and the second derivative: one column of it for a `cubic`, and for
a `monotone` two, at the start and at the end of the interval after each row.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rtctl.contract import Metres, Number, Options, Table, Unit, cell, helper
from rtctl.contract.options import ANY_CASE
from rtctl.contract.table import row_before
from rtctl.kernels.signals.options import Repeat, WithOffset
from rtctl.kernels.signals.records import Motion, Shape, Signal, Term
from rtctl.kernels.signals.splines import monotone_curvature, spline_curvature

Values = NDArray[np.float64]
Column = Annotated[str, Field(coerce_numbers_to_str=True)]

_MONOTONE = 4  # stands for a degree in the log: cubics whose second derivative may jump at a row
_DEGREES = {"hold": 0, "linear": 1, "cubic": 3, "monotone": _MONOTONE}
_ON_A_ROW = 1e-6  # of a step
_RINGING = 1e-3  # of the highest speed
_JITTER = 0.01  # of a step: such stamps are rounded, and would put noise into the acceleration


@dataclass(frozen=True, eq=False)
class Rows:
    matrix: Values
    step: float  # s, or 0 where they are not even


class RecordKeys(Options):
    """What a record may leave open. They match the flags of `rtctl show`."""

    units: dict[Column, str] | None = None
    decimal: Annotated[Literal["point", "comma"], ANY_CASE] | None = None
    titles: Annotated[int, Field(ge=0)] | None = None


class Tabulated(RecordKeys, WithOffset):
    """The loader reads the keys up to `values`, and gives it its `rows`."""

    file: str | None = None
    column: Column | None = None
    time: Column | None = None
    time_unit: str | None = None
    period: Annotated[float, Field(ge=1e-9, le=1e9), Unit("s")] | None = None
    unwrap: Annotated[Metres, Field(gt=0)] | None = None
    values: Any = None
    interpolation: Annotated[Literal["monotone", "cubic", "linear", "hold"], ANY_CASE] = "monotone"
    scale: Number = 1.0
    repeat: Repeat = None
    allow_jumps: bool = False
    _rows: Rows

    def with_rows(self, matrix: Values, tick: float) -> Self:
        """`matrix` may lack the second derivative. One that fits is kept, so that a log plays as it did."""
        columns, step = (
            (1, self.period or tick) if self.file is None else (2, _even_step(matrix[:, 1]))
        )
        time = _row_times(matrix, step)
        if self.interpolation == "cubic" and matrix.shape[1] != columns + 1:
            matrix = np.column_stack([matrix[:, :columns], spline_curvature(time, matrix[:, 0])])
        if self.interpolation == "monotone" and matrix.shape[1] != columns + 2:
            matrix = np.column_stack([matrix[:, :columns], monotone_curvature(time, matrix[:, 0])])
        matrix.flags.writeable = False
        loaded = self.model_copy()
        loaded._rows = Rows(matrix, step)
        return loaded

    @property
    def matrix(self) -> Values:
        return self._rows.matrix

    @property
    def row_times(self) -> Values:
        return _row_times(self.matrix, self._rows.step)

    @property
    def _steps(self) -> Any:
        return self._rows.step or np.diff(self.matrix[:, 1])

    def term(self, signal: Signal, duration: float) -> Term:
        if (
            self.interpolation == "cubic" and not (rises := np.diff(self.matrix[:, 0])).all()
        ):  # it rests somewhere
            signal.creep += _RINGING * abs(self.scale) * np.abs(rises / self._steps).max()
        degree, repeat = _DEGREES[self.interpolation], self.repeat or 0.0
        return Term(
            shape=Shape.TABLE,
            amplitude=self.scale,
            length=self._rows.step,
            degree=degree,
            repeat=repeat,
        )

    def swing(self, duration: float) -> tuple[float, float]:
        y = self.matrix[:, 0]
        low, high = y.min(), y.max()
        if (
            self.interpolation in ("cubic", "monotone") and len(y) > 2
        ):  # a peak may lie between two rows
            if self.interpolation == "cubic":
                left = self.matrix[:-1, -1] * self._steps**2
                right = self.matrix[1:, -1] * self._steps**2
            else:
                left = self.matrix[:-1, -2] * self._steps**2
                right = self.matrix[:-1, -1] * self._steps**2
            for share in np.linspace(0, 1, 17)[1:-1]:
                between = (
                    y[:-1]
                    + share * np.diff(y)
                    - share * (1 - share) * (left * (2 - share) + right * (1 + share)) / 6
                )
                low, high = min(low, between.min()), max(high, between.max())
        low, high = sorted((self.scale * float(low), self.scale * float(high)))
        return low, high

    def beginning(self) -> float:
        return self.scale * float(self.matrix[0, 0])


def _even_step(time: Values) -> float:
    step = float(time[-1]) / max(len(time) - 1, 1)
    return step if np.abs(time - step * np.arange(len(time))).max() <= _JITTER * step else 0.0


def _row_times(matrix: Values, step: float) -> Values:
    return np.arange(len(matrix), dtype=np.float64) * step if step else matrix[:, 1]


@helper
def tabulated(table: Table, term: Term, t: float) -> Motion:
    if term.length:
        step = term.length
        row = math.floor(min(t / step + _ON_A_ROW, table.rows))
        share = t / step - row
    else:
        row = row_before(table, t * (1.0 + 1e-12), 1)
        step = cell(table, row + 1, 1) - cell(table, row, 1)
        share = (t - cell(table, row, 1)) / step if step else 0.0
    first = term.amplitude * cell(table, row, 0)
    if row >= table.rows - 1 or term.degree == 0:
        return first, 0.0, 0.0
    share = share if share > _ON_A_ROW else 0.0
    rise = term.amplitude * cell(table, row + 1, 0) - first
    if term.degree == 1:
        return first + share * rise, rise / step, 0.0
    if term.degree == _MONOTONE:
        left = term.amplitude * cell(table, row, table.columns - 2)
        right = term.amplitude * cell(table, row, table.columns - 1)
    else:
        left = term.amplitude * cell(table, row, table.columns - 1)
        right = term.amplitude * cell(table, row + 1, table.columns - 1)
    sag = step * step * share * (1.0 - share) * (left * (2.0 - share) + right * (1.0 + share)) / 6.0
    tilt = (
        step
        * (right * (3.0 * share * share - 1.0) - left * (3.0 * (1.0 - share) * (1.0 - share) - 1.0))
        / 6.0
    )
    return first + share * rise - sag, rise / step + tilt, left + share * (right - left)
