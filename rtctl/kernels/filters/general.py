"""Any linear system: continuous, and then discretised by Tustin's rule; or discrete, with its `period`."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from rtctl.contract import FieldError, Number
from rtctl.kernels.filters.options import LinearOptions
from rtctl.kernels.filters.realisation import Linear, chain, section, sections_of
from rtctl.kernels.filters.stepping import MOST_ORDER
from rtctl.kernels.signals.sines import listed
from rtctl.units.quantities import parse_quantity

_SAME_PERIOD = 1e-4  # five digits are enough to write it with


def _time_or_any(value: Any) -> float | str | None:
    if value is None or str(value).strip().lower() == "any":
        return value and "any"
    if (period := parse_quantity(value, "s")) <= 0:
        raise ValueError("must be above 0: leave it out for a continuous system")
    return period


def _as_rows(value: Any) -> Any:
    rows = listed(value)
    return rows if all(isinstance(row, list | tuple) for row in rows) else [rows]


_Polynomial = Annotated[tuple[Number, ...], BeforeValidator(listed), Field(min_length=1)]
_Matrix = Annotated[tuple[tuple[Number, ...], ...], BeforeValidator(_as_rows)]


class _General(LinearOptions):
    period: Annotated[float | str | None, PlainValidator(_time_or_any)] = None

    def poles(self) -> Any:
        raise NotImplementedError

    def doubts(self) -> list[str]:
        poles = self.poles() if self.period is None else ()
        if len(poles) and np.abs(poles).max() < 1.001 and np.real(poles).max() > 1e-3:
            return [
                "is taken as continuous, and so is unstable. If its numbers are a discrete system's, add its period"
            ]
        return []

    def _stepped(self, system: Linear, period: float) -> Linear:
        if self.period is None:
            return system.by_tustin(period)
        if isinstance(self.period, float) and not math.isclose(
            self.period, period, rel_tol=_SAME_PERIOD
        ):
            mend = f"design it for that, or set the rate (or a block's every) so that it runs at {1 / self.period:.6g} Hz"
            raise FieldError(
                "period", f"is {self.period:.6g} s, but it would run every {period:.6g} s: {mend}"
            )
        return system.as_differences()


class TransferFunction(_General):
    """Highest powers first, of s or of z. Each of `sections` is a numerator and a denominator of three terms."""

    numerator: _Polynomial | None = None
    denominator: _Polynomial | None = None
    sections: (
        Annotated[
            tuple[tuple[Number, Number, Number, Number, Number, Number], ...],
            BeforeValidator(_as_rows),
        ]
        | None
    ) = None
    gain: Number = 1.0

    @model_validator(mode="after")
    def _can_be_realised(self) -> Self:
        for key in ("numerator", "denominator"):
            if self.sections is not None and getattr(self, key) is not None:
                raise FieldError(key, "cannot stand beside sections: keep one form")
            if not self.sections and getattr(self, key) is None:
                raise FieldError(key, "is missing: give numerator and denominator, or sections")
        if self.numerator and self.denominator:
            self._check(self.numerator, self.denominator, "denominator")
        for index, row in enumerate(self.sections or ()):
            self._check(row[:3], row[3:], f"sections.{index}")
        if len(self.sections or ()) > MOST_ORDER + 1:
            raise FieldError(
                "sections", f"has more than the limit of {MOST_ORDER}: split it into blocks"
            )
        return self

    def _check(
        self, numerator: tuple[float, ...], denominator: tuple[float, ...], key: str
    ) -> None:
        above, below = (
            len(np.trim_zeros(np.array(polynomial), "f")) - 1
            for polynomial in (numerator, denominator)
        )
        if below < 0:
            raise FieldError(key, "divides by 0: give it a term that is not")
        if below > MOST_ORDER:
            raise FieldError(
                key, f"has the order {below}, and the limit is {MOST_ORDER}: split it into blocks"
            )
        if above > below:
            lacks = "give each derivative a low-pass: write kd s/(1e-3 s + 1) for kd s"
            ahead = "these are powers of z, not of 1/z: end the denominator with zeros, to the numerator's length"
            raise FieldError(
                key,
                f"has fewer poles than zeros, {below} and {above}: {ahead if self.period else lacks}",
            )

    def poles(self) -> Any:
        below = [self.denominator] if self.denominator else [row[3:] for row in self.sections or ()]
        return np.concatenate([np.roots(polynomial) for polynomial in below])

    def system(self, period: float) -> Linear:
        if self.numerator and self.denominator:
            parts = sections_of(self.numerator, self.denominator)
        else:
            parts = [section(row[:3], row[3:]) for row in self.sections or ()]
        return chain(self._stepped(part, period) for part in parts).then(
            section([self.gain], [1.0])
        )


class StateSpace(_General):
    A: _Matrix
    B: _Matrix
    C: _Matrix
    D: _Matrix | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self._matrices()
        return self

    def _matrices(self) -> Linear:
        """A flat B is a column, and a D of 0 has any shape."""
        for key in "ABCD":
            if len({len(row) for row in getattr(self, key) or ()}) > 1:
                raise FieldError(key, "has rows of different lengths: give each as many numbers")
        A, B, C = (np.array(matrix, float, ndmin=2) for matrix in (self.A, self.B, self.C))
        if not A.size:
            D = np.array(self.D or 0.0, float, ndmin=2)
            return Linear(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)
        if len(A) > MOST_ORDER:
            raise FieldError(
                "A",
                f"has {len(A)} states, and the limit is {MOST_ORDER}: reduce it, or split it into blocks",
            )
        B = B.T if B.shape == (1, len(A)) else B
        D = (
            np.zeros((len(C), B.shape[1]))
            if self.D in (None, ((0.0,),))
            else np.array(self.D, float, ndmin=2)
        )
        shapes = (
            (len(A), len(A)),
            (len(A), max(B.shape[1], 1)),
            (len(C), len(A)),
            (len(C), B.shape[1]),
        )
        for key, matrix, shape in zip("ABCD", (A, B, C, D), shapes, strict=True):
            if matrix.shape != shape:
                raise FieldError(
                    key,
                    "is {} by {}, but the others need {} by {}: give a list of rows".format(
                        *matrix.shape, *shape
                    ),
                )
        return Linear(A, B, C, D)

    def poles(self) -> Any:
        return np.linalg.eigvals(self._matrices().F)

    @property
    def output_count(self) -> int:
        return len(self._matrices().D)

    def system(self, period: float) -> Linear:
        return self._stepped(self._matrices(), period)
