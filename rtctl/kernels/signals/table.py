"""The `table` signal: an interpolation of rows, from a file or from a list of values.

The columns of its matrix are the value; the time, if the rows are from a file; and the second
derivative. A `cubic` has one column of that. A `monotone` has two: at the start and at the end of
the interval after each row. With `left` and `right` for those, and s from 0 to 1 over an interval
of h seconds:

    y = y₀ + s (y₁ - y₀) - h² s (1 - s) (left (2 - s) + right (1 + s))/6
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rtctl.contract import Metres, Number, Options, Table, Unit, cell, helper
from rtctl.contract.options import ANY_CASE
from rtctl.jit.table import row_before
from rtctl.kernels.signals.options import Repeat, WithOffset
from rtctl.kernels.signals.records import Motion, Shape, Signal, Term
from rtctl.kernels.signals.splines import monotone_curvature, spline_curvature

Values = NDArray[np.float64]
Column = Annotated[str, Field(coerce_numbers_to_str=True)]

_VALUE_COLUMN = 0
_TIME_COLUMN = 1
# The interpolation, as `Term.degree`.
_HOLD = 0
_LINEAR = 1
_CUBIC = 3
_MONOTONE = 4  # not a degree: cubics whose second derivative may jump at a row
_DEGREES = {"hold": _HOLD, "linear": _LINEAR, "cubic": _CUBIC, "monotone": _MONOTONE}

# A tick that should fall on a row must not be rounded to before it.
_ROW_TOLERANCE = 1e-6  # of the step between rows
_TIME_TOLERANCE = 1e-12  # of the time
_SPLINE_RIPPLE = 1e-3  # of the highest speed: what a cubic spline may show in a rest (empirical)
# Times within this fraction of a step of an even grid count as even. They were only rounded, which
# would put noise into the acceleration.
_MAX_JITTER = 0.01
_PEAK_SEARCH_STEPS = 16  # into which each interval is divided, to find a spline's extremes


@dataclass(frozen=True, eq=False)
class Rows:
    matrix: Values
    step: float  # s, or 0 where the rows are not evenly spaced


class FileFormatOptions(Options):
    """The keys that say how to read a file. They match the options of `rtctl show`."""

    units: dict[Column, str] | None = None
    decimal: Annotated[Literal["point", "comma"], ANY_CASE] | None = None
    titles: Annotated[int, Field(ge=0)] | None = None


class TableSignal(FileFormatOptions, WithOffset):
    """The keys of a `table`. The loader reads those up to `values`, and calls `with_rows`."""

    file: str | None = None
    column: Column | None = None
    time: Column | None = None
    time_unit: str | None = None
    period: Annotated[float, Field(ge=1e-9, le=1e9), Unit("s")] | None = None
    unwrap: Annotated[Metres, Field(gt=0)] | None = None
    values: Any = None  # as YAML or a caller gave them
    interpolation: Annotated[Literal["monotone", "cubic", "linear", "hold"], ANY_CASE] = "monotone"
    scale: Number = 1.0
    repeat: Repeat = None
    allow_jumps: bool = False
    _rows: Rows

    def with_rows(self, matrix: Values, tick: float) -> Self:
        """Returns a copy that holds these rows. `tick` is their spacing if no key gives one.

        The second derivative is added if `matrix` lacks it. If it is there, it is kept, so that a
        log plays as it did.
        """
        if self.file is None:
            data_columns = 1
            step = self.period or tick
        else:
            data_columns = 2
            step = _even_step(matrix[:, _TIME_COLUMN])
        time = _row_times(matrix, step)
        values = matrix[:, _VALUE_COLUMN]
        curvature_columns = matrix.shape[1] - data_columns
        if self.interpolation == "cubic" and curvature_columns != 1:
            matrix = np.column_stack([matrix[:, :data_columns], spline_curvature(time, values)])
        if self.interpolation == "monotone" and curvature_columns != 2:
            matrix = np.column_stack([matrix[:, :data_columns], monotone_curvature(time, values)])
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
    def _steps(self) -> float | Values:
        """The seconds from each row to the next: one number if they are even."""
        return self._rows.step or np.diff(self.matrix[:, _TIME_COLUMN])

    def term(self, signal: Signal, duration: float) -> Term:
        if self.interpolation == "cubic":
            rises = np.diff(self.matrix[:, _VALUE_COLUMN])
            if not rises.all():  # the rows rest somewhere
                signal.creep += _SPLINE_RIPPLE * abs(self.scale) * np.abs(rises / self._steps).max()
        return Term(
            shape=Shape.TABLE,
            amplitude=self.scale,
            length=self._rows.step,
            degree=_DEGREES[self.interpolation],
            repeat=self.repeat or 0.0,
        )

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        values = self.matrix[:, _VALUE_COLUMN]
        low = values.min()
        high = values.max()
        if self.interpolation in ("cubic", "monotone") and len(values) > 2:
            for between_rows in self._sample_spline():
                low = min(low, between_rows.min())
                high = max(high, between_rows.max())
        low, high = sorted((self.scale * float(low), self.scale * float(high)))
        return low, high

    def _sample_spline(self) -> Iterator[Values]:
        """Yields the unscaled spline in all intervals, at one fraction of them after another."""
        values = self.matrix[:, _VALUE_COLUMN]
        if self.interpolation == "cubic":
            left = self.matrix[:-1, -1] * self._steps**2
            right = self.matrix[1:, -1] * self._steps**2
        else:
            left = self.matrix[:-1, -2] * self._steps**2
            right = self.matrix[:-1, -1] * self._steps**2
        for s in np.linspace(0, 1, _PEAK_SEARCH_STEPS + 1)[1:-1]:
            sag = s * (1 - s) * (left * (2 - s) + right * (1 + s)) / 6
            yield values[:-1] + s * np.diff(values) - sag

    def initial_shape_value(self) -> float:
        return self.scale * float(self.matrix[0, _VALUE_COLUMN])


def _even_step(time: Values) -> float:
    """Returns the spacing of times that start at 0, or 0 if they are not evenly spaced."""
    step = float(time[-1]) / max(len(time) - 1, 1)
    jitter = np.abs(time - step * np.arange(len(time))).max()
    return step if jitter <= _MAX_JITTER * step else 0.0


def _row_times(matrix: Values, step: float) -> Values:
    if step:
        return np.arange(len(matrix), dtype=np.float64) * step
    return matrix[:, _TIME_COLUMN]


@helper
def table_at(table: Table, term: Term, t: float) -> Motion:
    """Interpolates the rows at `t` seconds. After the last row, its value is held."""
    if term.length:
        step = term.length
        row = math.floor(min(t / step + _ROW_TOLERANCE, table.rows))
        s = t / step - row
    else:
        row = row_before(table, t * (1.0 + _TIME_TOLERANCE), _TIME_COLUMN)
        row_time = cell(table, row, _TIME_COLUMN)
        step = cell(table, row + 1, _TIME_COLUMN) - row_time
        s = (t - row_time) / step if step else 0.0

    start = term.amplitude * cell(table, row, _VALUE_COLUMN)
    if row >= table.rows - 1 or term.degree == _HOLD:
        return start, 0.0, 0.0
    s = s if s > _ROW_TOLERANCE else 0.0
    rise = term.amplitude * cell(table, row + 1, _VALUE_COLUMN) - start
    if term.degree == _LINEAR:
        return start + s * rise, rise / step, 0.0

    if term.degree == _MONOTONE:
        left = term.amplitude * cell(table, row, table.columns - 2)
        right = term.amplitude * cell(table, row, table.columns - 1)
    else:
        left = term.amplitude * cell(table, row, table.columns - 1)
        right = term.amplitude * cell(table, row + 1, table.columns - 1)
    sag = step * step * s * (1.0 - s) * (left * (2.0 - s) + right * (1.0 + s)) / 6.0
    right_slope = right * (3.0 * s * s - 1.0)
    left_slope = left * (3.0 * (1.0 - s) * (1.0 - s) - 1.0)
    value = start + s * rise - sag
    rate = rise / step + step * (right_slope - left_slope) / 6.0
    return value, rate, left + s * (right - left)
