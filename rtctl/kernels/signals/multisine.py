"""Harmonics of one period, all of one size, with phases that keep the peak low."""

import math
from functools import lru_cache, partial
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from rtctl.contract import FieldError, Frequency, helper
from rtctl.contract.options import ANY_CASE
from rtctl.kernels.signals.options import Wave, append
from rtctl.kernels.signals.records import MOST_LINES, Motion, Shape, Signal, Term
from rtctl.kernels.signals.sines import line_at
from rtctl.numerics.matrices import minimise
from rtctl.units.quantities import Duration

_HIGHEST_HARMONIC = 20_000
_EVALUATIONS = 40  # of each norm

Values = NDArray[np.float64]


class Multisine(Wave):
    """`amplitude` is the peak of the sum."""

    start: Frequency
    end: Frequency
    period: Duration | None = None  # by default that of `start`
    lines: Annotated[int, Field(ge=1, le=MOST_LINES)] = 50
    spacing: Annotated[Literal["log", "linear"], ANY_CASE] = "log"

    @model_validator(mode="after")
    def _has_harmonics(self) -> Self:
        lowest, highest = self._band()
        if lowest > highest:
            raise FieldError(
                "end",
                "leaves no harmonic of the period above start: raise it, or lengthen the period",
            )
        if highest > _HIGHEST_HARMONIC:
            mend = "lower it, or shorten the period"
            raise FieldError(
                "end", f"is harmonic {highest:,}, and the limit is {_HIGHEST_HARMONIC:,}: {mend}"
            )
        return self

    @property
    def fundamental(self) -> float:
        return 2 * math.pi / self.period if self.period else self.start

    def _band(self) -> tuple[int, int]:
        lowest, highest = (min(omega / self.fundamental, 1e18) for omega in (self.start, self.end))
        return max(1, math.ceil(lowest - 1e-9)), math.floor(highest + 1e-9)

    def harmonics(self) -> tuple[int, ...]:
        """As many as `lines` if the band has them: where a log scale is too dense, every one is taken."""
        lowest, highest = self._band()
        chosen = [lowest]
        for left in range(min(self.lines - 1, highest - lowest), 0, -1):
            last = chosen[-1]
            wanted = (
                last * (highest / last) ** (1 / left)
                if self.spacing == "log"
                else last + (highest - last) / left
            )
            chosen.append(max(last + 1, round(wanted)))
        return tuple(chosen)

    def term(self, signal: Signal, duration: float) -> Term:
        phases, peak = _low_peak(harmonics := self.harmonics())
        omegas = self.fundamental * np.array(harmonics)
        lines = append(
            signal, "lines", start=-phases / omegas, omega=omegas, amplitude=self.amplitude / peak
        )
        return Term(shape=Shape.MULTISINE, **lines)

    def frequencies_by_key(self) -> dict[str, float]:
        return {"start": self.start, "end": self.end}


@lru_cache(maxsize=16)
def _low_peak(harmonics: tuple[int, ...]) -> tuple[Values, float]:
    """The phases of unit sines whose sum begins at 0, and a bound on its peak.

    From Schroeder's phases on, it minimises norms of ever higher power, which come ever closer to the peak.
    The search magnifies a last bit, so it takes no BLAS, no product of complex arrays
    and no sine of a double: each of these rounds by the processor.
    """
    k = np.array(harmonics)
    order = np.arange(len(k))
    best = np.pi * order**2 / len(k) - 2 * np.pi * np.cumsum(np.diff(k, prepend=0) * order) / len(k)
    best += 0.3  # off any symmetry, where the gradient vanishes
    for squarings in (2, 3, 5, 7):
        best = minimise(partial(_log_norm, k=k, squarings=squarings), best, _EVALUATIONS)
    wave = _period(k, best, 64)
    angle = 2 * np.pi * np.argmin(np.abs(wave)) / len(wave)
    for _ in range(3):  # Newton, onto the crossing
        sines, cosines = _sin_cos(k * angle + best)
        angle -= sines.sum() / (k * cosines).sum()
    # Between two samples, a sum of sines can exceed them by this much at most.
    return (best + k * angle) % (2 * np.pi), float(
        np.abs(wave).max() / math.cos(math.pi * k[-1] / len(wave))
    )


def _log_norm(phases: Values, k: NDArray[np.int64], squarings: int) -> tuple[float, Values]:
    """The logarithm of the norm of the power 2^squarings, and its gradient."""
    wave = _period(k, phases, 5)
    peak = np.abs(wave).max()
    even = wave / peak
    odd = np.ones_like(wave)
    for _ in range(squarings):
        odd *= even
        even *= even
    total = even.sum()
    lines = np.fft.rfft(odd)[k]
    sines, cosines = _sin_cos(phases)
    gradient = (lines.real * cosines + lines.imag * sines) / (peak * total)
    return float(
        np.log(np.longdouble(peak)) + np.log(np.longdouble(total)) / 2**squarings
    ), gradient


def _period(k: NDArray[np.int64], phases: Values, oversampling: int) -> Values:
    size = 1 << int(oversampling * k[-1]).bit_length()
    sines, cosines = _sin_cos(phases)
    spectrum = np.zeros(size // 2 + 1, complex)
    spectrum.real[k] = 0.5 * size * sines
    spectrum.imag[k] = -0.5 * size * cosines
    return np.fft.irfft(spectrum)


def _sin_cos(angles: Values) -> tuple[Values, Values]:
    precise = angles.astype(np.longdouble)
    return np.sin(precise).astype(float), np.cos(precise).astype(float)


@helper
def multisine(signal: Signal, term: Term, t: float) -> Motion:
    value = rate = acceleration = 0.0
    for k in range(term.first, term.first + term.count):
        own = line_at(signal.lines[k], t)
        value, rate, acceleration = value + own[0], rate + own[1], acceleration + own[2]
    return value, rate, acceleration
