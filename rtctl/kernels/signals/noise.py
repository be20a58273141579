"""Seeded noise of a limited band, as a function of time: hashed numbers, a low-pass, and a cubic B-spline."""

import math
from functools import cache
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rtctl.contract import Frequency, Metres, Record, compiled, helper
from rtctl.kernels.signals.options import WithOffset
from rtctl.kernels.signals.records import TAPS, Motion, Shape, Signal, Term

_KNOTS = 6  # in a period of the bandwidth


class Noise(WithOffset):
    rms: Annotated[Metres, Field(ge=0)]
    bandwidth: Annotated[Frequency, Field(ge=1e-6)]
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    def term(self, signal: Signal, duration: float) -> Term:
        signal.taps[:] = _taps()
        return Term(
            shape=Shape.NOISE,
            amplitude=self.rms,
            seed=self.seed,
            length=2 * math.pi / (_KNOTS * self.bandwidth),
        )

    def swing(self, duration: float) -> tuple[float, float]:
        most = self.rms * float(np.abs(_taps()).sum())
        return -most, most

    def beginning(self) -> float:
        signal, start = Signal(), _Start()
        _begin(signal, self.term(signal, 0.0), start)
        return start.value

    def frequencies_by_key(self) -> dict[str, float]:
        return {"bandwidth": self.bandwidth}


@cache
def _taps() -> NDArray[np.float64]:
    """They make up for the spline's droop, and give an rms of 1."""
    band = np.linspace(
        0, 1 / _KNOTS, 200, dtype=np.longdouble
    )  # which NumPy works out alike on any processor
    window = np.kaiser(TAPS, 5).astype(np.float32)  # its last bits depend on the processor
    cosines = np.cos(2 * np.pi * np.outer(np.arange(TAPS) - TAPS // 2, band))
    taps = cosines @ np.sinc(band) ** -4 * window
    gains = (
        np.abs(np.fft.fft(taps, 1024)) * np.sinc(np.fft.fftfreq(1024).astype(np.longdouble)) ** 4
    )
    return np.array(taps / np.sqrt(np.mean(gains**2) / 3), float)


@helper
def _mixed(bits: np.uint64) -> np.uint64:
    """SplitMix64's finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@helper
def _hashed(seed: int, index: int) -> float:
    """Uniform on ±1."""
    bits = _mixed(_mixed(np.uint64(seed)) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15))
    return float(bits >> np.uint64(11)) * 2.0**-52 - 1.0


@helper
def noise(signal: Signal, term: Term, t: float) -> Motion:
    knot = int(t / term.length)
    s = t / term.length - knot
    a = b = c = d = 0.0
    first, second, third = (
        _hashed(term.seed, knot),
        _hashed(term.seed, knot + 1),
        _hashed(term.seed, knot + 2),
    )
    for k in range(TAPS):
        tap, fourth = signal.taps[k], _hashed(term.seed, knot + k + 3)
        a, b, c, d = a + tap * first, b + tap * second, c + tap * third, d + tap * fourth
        first, second, third = second, third, fourth
    slope, bend, twist = 0.5 * (c - a), a - 2.0 * b + c, d - a + 3.0 * (b - c)
    value = (a + 4.0 * b + c) / 6.0 + s * (slope + s * (0.5 * bend + s * twist / 6.0))
    scale = term.amplitude / term.length
    return (
        term.amplitude * value,
        scale * (slope + s * (bend + 0.5 * s * twist)),
        scale * (bend + s * twist) / term.length,
    )


class _Start(Record):
    value: float


@compiled
def _begin(signal: Signal, term: Term, start: _Start) -> None:
    start.value = noise(signal, term, 0.0)[0]
