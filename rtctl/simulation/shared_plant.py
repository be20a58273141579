"""The plant behind several axes, as the rig sees it: commands in, a delay, outputs out.

The rig calls its two functions by address, so a rig without such a plant compiles neither.
"""

import math
from typing import Annotated, Any

import numpy as np

from rtctl.contract import Record, helper
from rtctl.contract.dynamics import MOST_STATES
from rtctl.jit.bad_index import BAD_INDEX_IN_PLANT
from rtctl.jit.pointers import call, field_address
from rtctl.jit.record import Stored
from rtctl.simulation.packing import Part, address_in, numbers_at

NOT_FINITE, TOO_STIFF = -33, -34  # as the status of a read

_Vector = Annotated[Any, Stored(length=MOST_STATES)]


class Shared(Record):
    order: int
    input_count: int
    input_gain: float
    step: float  # s
    fraction: float  # of a step, by which the delay exceeds whole steps
    steps: int
    status: int
    advance: int  # the address of the function that takes one step
    observe: int  # and of the one that works out the outputs
    result: int  # for what they call
    exception: int
    initial: _Vector
    state: _Vector
    commands: _Vector  # the inputs, before the delay
    acting: _Vector  # and after it
    outputs: _Vector
    trial: _Vector
    line: Part  # the delay line, a row a step
    # Of a linear plant.
    transition: (
        Part  # a row a state: the weights of the states, the newer inputs and the older inputs
    )
    observation: Part  # a row an output: those of the states and the inputs
    # Of a user's.
    function: int
    index_status: (
        int  # what it returned at its first bad index, as `note_bad_index` takes them; or 0
    )
    index_word: int
    parameters: Part
    share: float  # of a span that a substep takes: a power of two
    largest: _Vector
    rate: _Vector  # at `trial`
    first_rate: _Vector  # at `state`
    last_rate: _Vector
    weighted: _Vector


@helper
def _run(function: int, shared: Shared) -> None:
    call(function, field_address(shared, "result"), field_address(shared, "exception"), shared)


@helper
def status_of(shared: Shared) -> int:
    """As that of a read."""
    return BAD_INDEX_IN_PLANT if shared.index_status else shared.status


@helper
def restart(shared: Shared) -> None:
    """In the state `initial`, and as if its commands had always been what they are."""
    shared.status = 0
    shared.index_status = 0
    shared.share = 1.0
    for index in range(shared.order):
        shared.state[index] = shared.trial[index] = shared.initial[index]
        shared.largest[index] = abs(shared.initial[index])
    for index in range(shared.input_count):
        shared.acting[index] = shared.input_gain * shared.commands[index]
        for row in range(shared.line.count):
            _line(shared, row)[index] = shared.acting[index]
    _run(shared.observe, shared)


@helper
def advance(shared: Shared) -> None:
    """One step, with the commands entering the delay line. A plant that has failed stands still."""
    if status_of(shared) == 0:
        for index in range(shared.input_count):
            _line(shared, shared.steps)[index] = shared.input_gain * shared.commands[index]
        _run(shared.advance, shared)
        shared.steps += 1


@helper
def delayed(shared: Shared) -> tuple[Any, Any]:
    """The inputs that act in the first `fraction` of this step, and those that act in the rest of it."""
    return _line(shared, shared.steps + 1), _line(shared, shared.steps + 2)


@helper
def _line(shared: Shared, step: int) -> Any:
    """Without a sign, the code for many runs can tell that the row lies inside the line."""
    return numbers_at(
        address_in(shared.line, int(np.int64(np.uint64(step) % np.uint64(shared.line.count))))
    )


@helper
def accept(shared: Shared) -> None:
    """Makes `trial` the state."""
    for index in range(shared.order):
        value = shared.trial[index]
        shared.state[index] = 0.0 if abs(value) < 1e-200 else value  # subnormal numbers are slow
        shared.largest[index] = max(shared.largest[index], abs(value))
        if not math.isfinite(value):
            shared.status = NOT_FINITE
