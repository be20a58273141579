"""The one tick, for hardware, simulation and replay alike.

It reaches kernels and drivers through function pointers, so it is compiled once whatever is plugged in.
"""

from typing import Annotated

import numpy as np

from rtctl.contract import Phase, Record, Sample, compiled, helper
from rtctl.contract.compiler import Compiled
from rtctl.contract.record import Stored, address_of, dtype_of
from rtctl.contract.sample import Trip
from rtctl.realtime.clock import WALL, Clock, now_ns, read_clock
from rtctl.realtime.guards import (
    check_position,
    check_reading,
    check_saturation,
    check_timing,
    find_headroom,
    limit_output,
)
from rtctl.realtime.limits import Guard, Limits, trip
from rtctl.realtime.pointers import call, field_address, load_word, locator, store_word
from rtctl.realtime.response import check_response, check_weight
from rtctl.realtime.ring import Exchange, Ring, append_row, give_state, take_commands

VERSION = 1  # of the arithmetic here and in the guards
RAISED = -(2**31)  # the status of a driver's function that raised an exception
_SAMPLE_BYTES = dtype_of(Sample).itemsize

_sample_at = locator(Sample)


class Hook(Record):
    """A compiled function and the addresses of its first two arguments. The third is the sample."""

    function: int
    first: int
    second: int
    result: Annotated[int, Stored(np.int32)]
    exception: int


def hook_of(function: Compiled, first: Record, second: Record) -> Hook:
    return Hook(function=function.entry, first=address_of(first), second=address_of(second))


class Wiring(Record):
    wait: Hook
    read: Hook
    schedule: Hook
    differentiator: Hook
    hold: Hook
    controller: Hook
    write: Hook
    copy: int  # the address of the sample that the differentiator and the controller get
    ring: Ring
    until: int  # return once this many rows are written
    timed: int
    clock: Clock


@helper
def run_hook(hook: Hook, sample: Sample) -> int:
    result, exception = field_address(hook, "result"), field_address(hook, "exception")
    raised = call(hook.function, result, exception, hook.first, hook.second, sample)
    return hook.result if raised == 0 else RAISED


@helper
def _run_on_copy(hook: Hook, wiring: Wiring, sample: Sample) -> Sample:
    """The tick takes one field back, so nothing else that a kernel writes can reach a guard or the log."""
    original = field_address(sample, "tick")
    for offset in range(0, _SAMPLE_BYTES, 8):
        store_word(wiring.copy + offset, load_word(original + offset))
    copy = _sample_at(wiring.copy)
    run_hook(hook, copy)
    return copy


@helper
def _tick(wiring: Wiring, limits: Limits, guard: Guard, sample: Sample, previous: int) -> None:
    if sample.driver_status == 0:
        sample.driver_status = run_hook(wiring.read, sample)
    sample.dt = (sample.tick - previous) * sample.period
    run_hook(wiring.schedule, sample)
    sample.error = sample.position - sample.reference

    check_reading(limits, guard, sample)
    check_timing(limits, guard, sample)
    check_position(limits, guard, sample)
    if sample.trip == Trip.NONE:
        check_response(limits, guard, sample)
        check_weight(limits, guard, sample)

    if sample.trip == Trip.NONE:
        sample.velocity = _run_on_copy(wiring.differentiator, wiring, sample).velocity
        sample.error_rate = sample.velocity - sample.reference_rate
        find_headroom(limits, guard, sample)
        run_hook(wiring.hold, sample)
        if sample.phase == Phase.EXPERIMENT:
            sample.control = _run_on_copy(wiring.controller, wiring, sample).control
        limit_output(limits, guard, sample)
        check_saturation(limits, guard, sample)

    if sample.trip != Trip.NONE or sample.last:
        sample.output = limits.safe_output
    sample.write_status = run_hook(wiring.write, sample)
    if sample.write_status != 0:
        trip(sample, Trip.DRIVER_WRITE, float(sample.write_status))
        sample.output = limits.safe_output
        run_hook(wiring.write, sample)


@compiled
def run(wiring: Wiring, exchange: Exchange, limits: Limits, guard: Guard, sample: Sample) -> None:
    """Ticks until the run ends, trips, or has written `wiring.until` rows. It never restarts after a trip."""
    while exchange.written < wiring.until and sample.trip == Trip.NONE and not sample.last:
        previous = sample.tick
        sample.driver_status = run_hook(wiring.wait, sample)
        began = now_ns(wiring.clock) if wiring.timed else 0
        take_commands(wiring.ring, exchange, sample)
        _tick(wiring, limits, guard, sample, previous)
        if wiring.timed:
            sample.work = (now_ns(wiring.clock) - began) * 1e-9
        if previous < 0:
            exchange.started_ns = read_clock(wiring.clock, WALL)
        append_row(wiring.ring, exchange)
        give_state(wiring.ring, exchange)
