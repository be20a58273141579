"""The `noise` signal: seeded, band-limited noise that is a pure function of time.

A hash of the seed and an index gives white numbers on a grid of knots. An FIR low-pass limits their
band, and a cubic B-spline joins them. So the noise has a rate and an acceleration, needs no state,
and does not depend on the sample rate.
"""

import math
from functools import cache
from typing import Annotated

import numpy as np
from pydantic import Field

from rtctl.contract import Frequency, Metres, Record, compiled, helper
from rtctl.kernels.signals.options import WithOffset
from rtctl.kernels.signals.records import NOISE_TAPS, Motion, Shape, Signal, Term
from rtctl.numerics.arrays import Values

_KNOTS_PER_PERIOD = 6  # in a period of the bandwidth
_KAISER_BETA = 5  # of the low-pass's window (empirical)
_PASSBAND_POINTS = 200  # over which the low-pass's ideal response is integrated
_FFT_SIZE = 1024  # over which its power gain is averaged
_UNIFORM_INVERSE_VARIANCE = 3  # of numbers that are uniform on ±1


class Noise(WithOffset):
    rms: Annotated[Metres, Field(ge=0)]
    bandwidth: Annotated[Frequency, Field(ge=1e-6)]
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0

    def term(self, signal: Signal, duration: float) -> Term:
        signal.taps[:] = _lowpass_taps()
        return Term(
            shape=Shape.NOISE,
            amplitude=self.rms,
            seed=self.seed,
            length=2 * math.pi / (_KNOTS_PER_PERIOD * self.bandwidth),
        )

    def shape_bounds(self, duration: float) -> tuple[float, float]:
        bound = self.rms * float(np.abs(_lowpass_taps()).sum())
        return -bound, bound

    def initial_shape_value(self) -> float:
        signal = Signal()
        start = _StartValue()
        _evaluate_start(signal, self.term(signal, 0.0), start)
        return start.value

    def frequencies_by_key(self) -> dict[str, float]:
        return {"bandwidth": self.bandwidth}


@cache
def _lowpass_taps() -> Values:
    """Returns the FIR low-pass, by the window method, scaled to give the noise an rms of 1.

    Its passband rises as 1/sinc⁴, which makes up for the spline's droop. It is computed in long
    doubles, which NumPy rounds alike on any processor.
    """
    passband = np.linspace(0, 1 / _KNOTS_PER_PERIOD, _PASSBAND_POINTS, dtype=np.longdouble)
    # Rounding to single precision drops the window's last bits, which depend on the processor.
    window = np.kaiser(NOISE_TAPS, _KAISER_BETA).astype(np.float32)
    lags = np.arange(NOISE_TAPS) - NOISE_TAPS // 2
    cosines = np.cos(2 * np.pi * np.outer(lags, passband))
    taps = cosines @ np.sinc(passband) ** -4 * window

    spline_gain = np.sinc(np.fft.fftfreq(_FFT_SIZE).astype(np.longdouble)) ** 4
    gains = np.abs(np.fft.fft(taps, _FFT_SIZE)) * spline_gain
    rms = np.sqrt(np.mean(gains**2) / _UNIFORM_INVERSE_VARIANCE)
    return np.array(taps / rms, float)


@helper
def _mix_bits(bits: np.uint64) -> np.uint64:
    """Scrambles a word with SplitMix64's finaliser."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@helper
def _white_sample(seed: int, index: int) -> float:
    """Returns the number at `index` of the seed's white sequence, which is uniform on ±1."""
    bits = _mix_bits(
        _mix_bits(np.uint64(seed)) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    )
    return float(bits >> np.uint64(11)) * 2.0**-52 - 1.0


@helper
def noise_at(signal: Signal, term: Term, t: float) -> Motion:
    knot = int(t / term.length)
    s = t / term.length - knot  # from 0 to 1, between two knots

    # The spline's four control points are four successive outputs of the low-pass.
    p0 = p1 = p2 = p3 = 0.0
    white0 = _white_sample(term.seed, knot)
    white1 = _white_sample(term.seed, knot + 1)
    white2 = _white_sample(term.seed, knot + 2)
    for k in range(NOISE_TAPS):
        tap = signal.taps[k]
        white3 = _white_sample(term.seed, knot + k + 3)
        p0 += tap * white0
        p1 += tap * white1
        p2 += tap * white2
        p3 += tap * white3
        white0 = white1
        white1 = white2
        white2 = white3

    # The uniform cubic B-spline, as a Taylor series in s.
    slope = 0.5 * (p2 - p0)
    curvature = p0 - 2.0 * p1 + p2
    jerk = p3 - p0 + 3.0 * (p1 - p2)
    value = (p0 + 4.0 * p1 + p2) / 6.0 + s * (slope + s * (0.5 * curvature + s * jerk / 6.0))
    scale = term.amplitude / term.length
    rate = scale * (slope + s * (curvature + 0.5 * s * jerk))
    acceleration = scale * (curvature + s * jerk) / term.length
    return term.amplitude * value, rate, acceleration


class _StartValue(Record):
    value: float


@compiled
def _evaluate_start(signal: Signal, term: Term, start: _StartValue) -> None:
    """Lets Python evaluate the noise at time 0, with the very code that the tick runs."""
    start.value, _, _ = noise_at(signal, term, 0.0)
