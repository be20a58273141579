"""A port that plays back what a logged run's ticks took in."""

from typing import Annotated

import numpy as np

from rtctl.contract import Nothing, Phase, Record, Sample, compiled
from rtctl.contract.record import Stored, dtype_of
from rtctl.contract.sample import Request
from rtctl.realtime.pointers import locator
from rtctl.realtime.tick import Hook, run_hook


class Inputs(Record):
    """One row's inputs, named as in the log."""

    tick: int
    time: float
    reference: float
    reference_rate: float
    disturbance: float
    position: float
    driver_status: Annotated[int, Stored(np.int32)]
    write_status: Annotated[int, Stored(np.int32)]
    phase: Annotated[Phase, Stored(np.int8)]
    request: Annotated[Request, Stored(np.int8)]
    last: Annotated[int, Stored(np.int8)]


class Tape(Record):
    next: int  # addresses of Inputs
    current: int


_inputs_at = locator(Inputs)
_SIZE = dtype_of(Inputs).itemsize


@compiled
def wait(tape: Tape, unused: Nothing, sample: Sample) -> int:
    tape.current = tape.next
    tape.next += _SIZE
    sample.tick = _inputs_at(tape.current).tick
    return 0


@compiled
def read(tape: Tape, unused: Nothing, sample: Sample) -> int:
    inputs = _inputs_at(tape.current)
    sample.position = inputs.position
    return inputs.driver_status


@compiled
def schedule(tape: Tape, unused: Nothing, sample: Sample) -> None:
    """The reference and disturbance as logged, so that a replay does not depend on how they were made."""
    inputs = _inputs_at(tape.current)
    sample.time = inputs.time
    sample.phase = inputs.phase
    sample.reference = inputs.reference
    sample.reference_rate = inputs.reference_rate
    sample.disturbance = inputs.disturbance
    sample.request = inputs.request
    sample.last = inputs.last


@compiled
def write(tape: Tape, unused: Nothing, sample: Sample) -> int:
    return _inputs_at(tape.current).write_status


class Series(Record):
    positions: int  # addresses of float64 arrays
    velocities: int
    length: int


class _Number(Record):
    value: float


_number_at = locator(_Number)


@compiled
def differentiate(differentiator: Hook, series: Series, sample: Sample) -> None:
    """A differentiator alone, over a recorded position."""
    for k in range(series.length):
        sample.tick = k
        sample.position = _number_at(series.positions + 8 * k).value
        run_hook(differentiator, sample)
        _number_at(series.velocities + 8 * k).value = sample.velocity
