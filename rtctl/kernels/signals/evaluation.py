"""Evaluates a signal in the tick: its value, rate and acceleration at a time."""

import math

from rtctl.contract import Record, Table, compiled, helper
from rtctl.jit.compiler import cold_helper
from rtctl.kernels.signals.move import move_at
from rtctl.kernels.signals.multisine import multisine_at
from rtctl.kernels.signals.noise import noise_at
from rtctl.kernels.signals.records import (
    EDGE_TOLERANCE,
    MAX_TERMS,
    Motion,
    Shape,
    Signal,
    Source,
    Term,
)
from rtctl.kernels.signals.sines import chirp_at, stepped_sine_at
from rtctl.kernels.signals.steps import ramp_at, square_at
from rtctl.kernels.signals.table import table_at


@helper
def _shape_at(signal: Signal, term: Term, table: Table, t: float) -> Motion:
    """Evaluates a term `t` seconds after its start. The two commonest shapes are inlined."""
    if term.shape == Shape.STEP:
        return term.amplitude, 0.0, 0.0
    if term.shape == Shape.CHIRP:
        return chirp_at(term, t)
    return _other_shape_at(signal, term, table, t)


@cold_helper
def _other_shape_at(signal: Signal, term: Term, table: Table, t: float) -> Motion:
    if term.repeat:
        repetitions = math.floor(t / term.repeat + EDGE_TOLERANCE)
        t = max(0.0, t - repetitions * term.repeat)
    if term.shape == Shape.STEPPED_SINE:
        return stepped_sine_at(signal, term, t)
    if term.shape == Shape.RAMP:
        return ramp_at(term, t)
    if term.shape == Shape.SQUARE:
        return square_at(term, t)
    if term.shape == Shape.MULTISINE:
        return multisine_at(signal, term, t)
    if term.shape == Shape.NOISE:
        return noise_at(signal, term, t)
    if term.shape == Shape.MOVE:
        return move_at(signal, term, t)
    return table_at(table, term, t)


@helper
def evaluate(signal: Signal, source: Source, t: float) -> Motion:
    """Returns the sum of the terms at `t` seconds, each with its fade-in and its offset.

    `source` supplies the tables. During a live change, `signal` may be its previous signal.
    """
    total_value = 0.0
    total_rate = 0.0
    total_acceleration = 0.0
    for index in range(min(signal.count, MAX_TERMS)):
        term = signal.terms[index]
        elapsed = t - term.at
        value = rate = acceleration = 0.0
        if elapsed >= 0.0:
            value, rate, acceleration = _shape_at(signal, term, source.tables[index], elapsed)
        if 0.0 <= elapsed < term.fade_in:
            # The product rule. Each line needs the unfaded values of the lines below it.
            fade = elapsed / term.fade_in
            acceleration = fade * acceleration + 2.0 * rate / term.fade_in
            rate = fade * rate + value / term.fade_in
            value = fade * value
        total_value += term.offset + value
        total_rate += rate
        total_acceleration += acceleration
    return total_value, total_rate, total_acceleration


class SignalExtremes(Record):
    """The ticks of a run, and the extremes that `survey` finds a signal to have on them."""

    ticks: int
    rate: float  # Hz
    lowest: float = math.inf
    highest: float = -math.inf


@compiled
def find_extremes(source: Source, extremes: SignalExtremes) -> None:
    """Evaluates the signal at every tick, and stores its lowest and highest value."""
    for tick in range(extremes.ticks):
        value, _, _ = evaluate(source.signal, source, tick / extremes.rate)
        extremes.lowest = min(extremes.lowest, value)
        extremes.highest = max(extremes.highest, value)
