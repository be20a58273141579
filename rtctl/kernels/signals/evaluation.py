"""A signal's value, rate and acceleration at a time."""

import math

from rtctl.contract import Record, Table, compiled, helper
from rtctl.jit.compiler import side_path
from rtctl.kernels.signals.move import move
from rtctl.kernels.signals.multisine import multisine
from rtctl.kernels.signals.noise import noise
from rtctl.kernels.signals.records import EARLY, MOST_TERMS, Motion, Shape, Signal, Source, Term
from rtctl.kernels.signals.sines import chirp, stepped_sine
from rtctl.kernels.signals.steps import ramp, square
from rtctl.kernels.signals.table import tabulated


@helper
def _shape(signal: Signal, term: Term, table: Table, t: float) -> Motion:
    if term.shape == Shape.STEP:
        return term.amplitude, 0.0, 0.0
    if term.shape == Shape.CHIRP:
        return chirp(term, t)
    return _longer_shape(signal, term, table, t)


@side_path
def _longer_shape(signal: Signal, term: Term, table: Table, t: float) -> Motion:
    if term.repeat:
        t = max(0.0, t - math.floor(t / term.repeat + EARLY) * term.repeat)
    if term.shape == Shape.STEPPED_SINE:
        return stepped_sine(signal, term, t)
    if term.shape == Shape.RAMP:
        return ramp(term, t)
    if term.shape == Shape.SQUARE:
        return square(term, t)
    if term.shape == Shape.MULTISINE:
        return multisine(signal, term, t)
    if term.shape == Shape.NOISE:
        return noise(signal, term, t)
    if term.shape == Shape.MOVE:
        return move(signal, term, t)
    return tabulated(table, term, t)


@helper
def evaluate(signal: Signal, source: Source, t: float) -> Motion:
    """`source` has the tables."""
    total = total_rate = total_acceleration = 0.0
    for index in range(min(signal.count, MOST_TERMS)):
        term = signal.terms[index]
        since = t - term.at
        value, rate, acceleration = (
            _shape(signal, term, source.tables[index], since) if since >= 0.0 else (0.0, 0.0, 0.0)
        )
        if 0.0 <= since < term.fade_in:
            share = since / term.fade_in
            acceleration = share * acceleration + 2.0 * rate / term.fade_in
            value, rate = share * value, share * rate + value / term.fade_in
        total, total_rate, total_acceleration = (
            total + (term.offset + value),
            total_rate + rate,
            total_acceleration + acceleration,
        )
    return total, total_rate, total_acceleration


class Survey(Record):
    ticks: int
    rate: float
    lowest: float = math.inf
    highest: float = -math.inf


@compiled
def survey(source: Source, found: Survey) -> None:
    """A signal's extremes over the ticks of a run."""
    for tick in range(found.ticks):
        value = evaluate(source.signal, source, tick / found.rate)[0]
        found.lowest, found.highest = min(found.lowest, value), max(found.highest, value)
