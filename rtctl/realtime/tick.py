"""The one tick, for hardware, simulation and replay alike.

It reaches kernels and drivers through function pointers, so it is compiled once whatever is plugged in.
"""

from typing import Annotated

import numpy as np

from rtctl.contract import Phase, Record, Sample, compiled, helper
from rtctl.contract.compiler import Compiled
from rtctl.contract.record import Stored, address_of
from rtctl.contract.sample import Trip
from rtctl.realtime.clock import WALL, Clock, now_ns, read_clock
from rtctl.realtime.guards import (
    Guard,
    Limits,
    check_position,
    check_reading,
    check_timing,
    find_headroom,
    limit_output,
    trip,
)
from rtctl.realtime.pointers import call, field_address
from rtctl.realtime.ring import Channel, Ring, append_row, take_commands

VERSION = 1  # of the arithmetic here and in the guards
RAISED = -(2**31)  # the status of a driver's function that raised an exception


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
def _tick(wiring: Wiring, limits: Limits, guard: Guard, sample: Sample, previous: int) -> None:
    if sample.driver_status == 0:
        sample.driver_status = run_hook(wiring.read, sample)
    sample.dt = (sample.tick - previous) * sample.period
    run_hook(wiring.schedule, sample)
    sample.error = sample.position - sample.reference

    check_reading(limits, guard, sample)
    check_timing(limits, guard, sample)
    check_position(limits, sample)

    if sample.trip == Trip.NONE:
        run_hook(wiring.differentiator, sample)
        sample.error_rate = sample.velocity - sample.reference_rate
        find_headroom(limits, guard, sample)
        run_hook(wiring.hold, sample)
        if sample.phase == Phase.EXPERIMENT:
            run_hook(wiring.controller, sample)
        limit_output(limits, guard, sample)

    if sample.trip != Trip.NONE or sample.last:
        sample.output = limits.safe_output
    sample.write_status = run_hook(wiring.write, sample)
    if sample.write_status != 0:
        trip(sample, Trip.DRIVER_WRITE, float(sample.write_status))
        sample.output = limits.safe_output
        run_hook(wiring.write, sample)


@compiled
def run(wiring: Wiring, channel: Channel, limits: Limits, guard: Guard, sample: Sample) -> None:
    """Ticks until the run ends, trips, or has written `wiring.until` rows. It never restarts after a trip."""
    while channel.written < wiring.until and sample.trip == Trip.NONE and not sample.last:
        previous = sample.tick
        sample.driver_status = run_hook(wiring.wait, sample)
        began = now_ns(wiring.clock) if wiring.timed else 0
        take_commands(wiring.ring, channel, sample)
        _tick(wiring, limits, guard, sample, previous)
        if wiring.timed:
            sample.work = (now_ns(wiring.clock) - began) * 1e-9
        if previous < 0:
            channel.started_ns = read_clock(wiring.clock, WALL)
        append_row(wiring.ring, channel)
