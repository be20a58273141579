"""A port that plays back what a logged run's ticks took in."""

from typing import Annotated

import numpy as np

from rtctl.contract import Nothing, Phase, Record, Sample, compiled
from rtctl.contract.frame import Frame
from rtctl.contract.sample import Request
from rtctl.jit.bad_index import BAD_INDEX_IN_PLANT
from rtctl.jit.pointers import locator
from rtctl.jit.record import Stored, dtype_of
from rtctl.realtime.steps import Hook, run_hook


class Inputs(Record):
    """One axis's inputs of a tick, named as in the log. The tape holds these for each axis, then the channels."""

    tick: int
    time: float
    reference: float
    reference_rate: float
    reference_acceleration: float
    disturbance: float
    added_feedforward: float
    position: float
    driver_status: Annotated[int, Stored(np.int32)]
    write_status: Annotated[int, Stored(np.int32)]
    phase: Annotated[Phase, Stored(np.int8)]
    request: Annotated[Request, Stored(np.int8)]
    last: Annotated[int, Stored(np.int8)]
    # Where a simulated plant met a bad index.
    trip_file: Annotated[int, Stored(np.int16)]
    trip_line: Annotated[int, Stored(np.int32)]
    trip_index: Annotated[int, Stored(np.int32)]
    trip_size: Annotated[int, Stored(np.int32)]


class Tape(Record):
    next: int  # addresses of rows
    current: int
    axes: int = 1
    channels: int


class Track(Record):
    axis: int


class _Number(Record):
    value: float


_inputs_at, _number_at = locator(Inputs), locator(_Number)
_SIZE = dtype_of(Inputs).itemsize


@compiled
def wait(tape: Tape, unused: Nothing, sample: Sample) -> int:
    tape.current = tape.next
    tape.next += tape.axes * _SIZE + 8 * tape.channels
    sample.tick = _inputs_at(tape.current).tick
    return 0


@compiled
def read(tape: Tape, unused: Nothing, frame: Frame) -> int:
    for axis in range(tape.axes):
        frame.axes[axis].position = _inputs_at(tape.current + axis * _SIZE).position
    for channel in range(tape.channels):
        frame.inputs[channel] = _number_at(tape.current + tape.axes * _SIZE + 8 * channel).value
    inputs = _inputs_at(tape.current)
    if inputs.driver_status == BAD_INDEX_IN_PLANT:
        frame.bad_index.trip_file = inputs.trip_file
        frame.bad_index.trip_line = inputs.trip_line
        frame.bad_index.trip_index = inputs.trip_index
        frame.bad_index.trip_size = inputs.trip_size
    return inputs.driver_status


@compiled
def schedule(tape: Tape, track: Track, sample: Sample) -> None:
    """The signals as logged, so that a replay does not depend on how they were made."""
    inputs = _inputs_at(tape.current + track.axis * _SIZE)
    sample.time = inputs.time
    sample.phase = inputs.phase
    sample.reference = inputs.reference
    sample.reference_rate = inputs.reference_rate
    sample.reference_acceleration = inputs.reference_acceleration
    sample.disturbance = inputs.disturbance
    sample.added_feedforward = inputs.added_feedforward
    sample.request = inputs.request
    sample.last = inputs.last


@compiled
def write(tape: Tape, unused: Nothing, sample: Sample) -> int:
    return _inputs_at(tape.current).write_status


class Trace(Record):
    positions: int  # addresses of float64 arrays
    velocities: int
    length: int


@compiled
def differentiate(differentiator: Hook, trace: Trace, sample: Sample) -> None:
    """A differentiator alone, over a recorded position."""
    for k in range(trace.length):
        sample.tick = k
        sample.position = _number_at(trace.positions + 8 * k).value
        run_hook(differentiator)
        _number_at(trace.velocities + 8 * k).value = sample.velocity
