"""A step of the tick: a compiled function, its three records, and the words to copy before and after it."""

from typing import Annotated

import numpy as np

from rtctl.contract import Nothing, Phase, Record, Sample, compiled, helper
from rtctl.contract.sample import Trip
from rtctl.jit.bad_index import BadIndex, note_bad_index
from rtctl.jit.compiler import Compiled, side_path
from rtctl.jit.pointers import call, field_address, load_word, locator, store_word
from rtctl.jit.record import Stored, address_of, dtype_of

RAISED = -(2**31)  # the status of a driver's function that raised an exception
_OF_THE_RUN = (
    Trip.DRIVER_READ,
    Trip.OVERRUN_GAP,
    Trip.OVERRUN_SHARE,
)  # the first axis's guards only report these


class Hook(Record):
    """A compiled function and the addresses of its three arguments."""

    function: int
    first: int
    second: int
    third: int
    result: Annotated[int, Stored(np.int32)]
    exception: int


def hook_of(function: Compiled, first: Record, second: Record, third: Record) -> Hook:
    return Hook(
        function=function.entry,
        first=address_of(first),
        second=address_of(second),
        third=address_of(third),
    )


class Move(Record):
    source: int
    target: int
    size: int  # bytes, in whole words


class Span(Record):
    """The addresses of a table's first entry, and of what follows its last."""

    begin: int
    end: int


class Step(Record):
    hook: Hook
    gate: int  # the address of a word: the step is left out while that is 0. Or else 0
    before: Span  # of moves
    after: Span
    sample: int  # the address of the one in which it may note a trip, or 0
    source: int  # the number of the axis or channel that such a trip is blamed on
    code: int  # if it is a user's, its position in `Layout.code_roles`; else 0


class Blame(Record):
    trip_source: int


_move_at, _step_at, sample_at = locator(Move), locator(Step), locator(Sample)
_MOVE_BYTES, _STEP_BYTES, _SAMPLE_BYTES = (
    dtype_of(record).itemsize for record in (Move, Step, Sample)
)


@helper
def _run(hook: Hook) -> int:
    """Gives 0 unless the function has raised, or is a user's and has met a bad index."""
    result, exception = field_address(hook, "result"), field_address(hook, "exception")
    return call(hook.function, result, exception, hook.first, hook.second, hook.third)


@helper
def run_hook(hook: Hook) -> int:
    return RAISED if _run(hook) else hook.result


@helper
def _copy(source: int, target: int, size: int) -> None:
    offset = 0
    while offset < size:
        store_word(target + offset, load_word(source + offset))
        offset += 8


@side_path
def _copy_record(source: int, target: int, size: int) -> None:
    if size == _SAMPLE_BYTES:  # a size that the compiler knows needs no loop
        _copy(source, target, _SAMPLE_BYTES)
    else:
        _copy(source, target, size)


@helper
def run_moves(moves: Span) -> None:
    address, end = moves.begin, moves.end
    while address < end:
        move = _move_at(address)
        source, target, size = move.source, move.target, move.size
        if size == 8:
            store_word(target, load_word(source))
        else:
            _copy_record(source, target, size)
        address += _MOVE_BYTES


@helper
def run_steps(steps: Span, blame: Blame, lead: Sample, bad_index: BadIndex) -> None:
    """The first trip goes into `lead`, the first axis's sample."""
    address, end, sound = steps.begin, steps.end, lead.trip == Trip.NONE
    while address < end:
        step = _step_at(address)
        address += _STEP_BYTES
        gate, watched = step.gate, step.sample
        if gate == 0 or load_word(gate):
            run_moves(step.before)
            status = _run(step.hook)
            if status != 0 and step.code != 0 and sound:
                lead.trip = Trip.INDEX_ERROR
                note_bad_index(bad_index, step.code, status, step.hook.exception)
                blame.trip_source = step.source
                sound = False
            run_moves(step.after)
            sample = sample_at(watched)
            if watched and sound and sample.trip != Trip.NONE:
                lead.trip, lead.trip_value = sample.trip, sample.trip_value
                blame.trip_source, sound = 0 if sample.trip in _OF_THE_RUN else step.source, False


class Beat(Record):
    """The clock of the blocks that run on every Nth tick. It begins as their `Ports` do."""

    time: float
    dt: float
    period: float
    first: int
    due: int
    every: int
    origin: int = -1  # the experiment's first tick
    previous: int  # the last tick on which it was due


@compiled
def keep_beat(unused: Nothing, beat: Beat, sample: Sample) -> None:
    """A beat that falls into a missed slot is made up on the next tick, and the grid stays."""
    beat.due = 0
    if sample.phase != Phase.EXPERIMENT:
        return
    if beat.origin < 0:
        beat.origin, beat.previous = sample.tick, sample.tick - beat.every
    if (
        beat.every == 1
        or (sample.tick - beat.origin) // beat.every > (beat.previous - beat.origin) // beat.every
    ):
        beat.due, beat.first = 1, sample.tick == beat.origin
        beat.time, beat.period = sample.time, beat.every * sample.period
        beat.dt, beat.previous = (sample.tick - beat.previous) * sample.period, sample.tick


@compiled
def only_moves(first: Nothing, second: Nothing, third: Nothing) -> None:
    """For a step whose moves are all that it does."""
