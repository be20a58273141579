"""The one tick, for hardware, simulation and replay alike.

It reaches kernels and drivers through function pointers, so it is compiled once whatever is plugged in.
"""

from rtctl.contract import Phase, Record, Sample, compiled, helper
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
from rtctl.realtime.pointers import call
from rtctl.realtime.ring import Channel, Ring, append_row, take_commands

VERSION = 1  # of the arithmetic here and in the guards


class Hook(Record):
    """A compiled function and the addresses of its first two arguments. The third is the sample."""

    function: int
    first: int
    second: int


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
def _run(hook: Hook, sample: Sample) -> int:
    return call(hook.function, hook.first, hook.second, sample)


@helper
def _tick(wiring: Wiring, limits: Limits, guard: Guard, sample: Sample, previous: int) -> None:
    if sample.driver_status == 0:
        sample.driver_status = _run(wiring.read, sample)
    sample.dt = (sample.tick - previous) * sample.period
    _run(wiring.schedule, sample)
    sample.error = sample.position - sample.reference

    check_reading(limits, guard, sample)
    check_timing(limits, guard, sample)
    check_position(limits, sample)

    if sample.trip == Trip.NONE:
        _run(wiring.differentiator, sample)
        sample.error_rate = sample.velocity - sample.reference_rate
        find_headroom(limits, guard, sample)
        _run(wiring.hold, sample)
        if sample.phase == Phase.EXPERIMENT:
            _run(wiring.controller, sample)
        limit_output(limits, guard, sample)

    if sample.trip != Trip.NONE or sample.last:
        sample.output = limits.safe_output
    sample.write_status = _run(wiring.write, sample)
    if sample.write_status != 0:
        trip(sample, Trip.DRIVER_WRITE, float(sample.write_status))
        sample.output = limits.safe_output
        _run(wiring.write, sample)


@compiled
def run(wiring: Wiring, channel: Channel, limits: Limits, guard: Guard, sample: Sample) -> None:
    """Ticks until the run ends, trips, or has written `wiring.until` rows. It never restarts after a trip."""
    while channel.written < wiring.until and sample.trip == Trip.NONE and not sample.last:
        previous = sample.tick
        sample.driver_status = _run(wiring.wait, sample)
        began = now_ns(wiring.clock) if wiring.timed else 0
        take_commands(wiring.ring, channel, sample)
        _tick(wiring, limits, guard, sample, previous)
        if wiring.timed:
            sample.work = (now_ns(wiring.clock) - began) * 1e-9
        if previous < 0:
            channel.started_ns = read_clock(wiring.clock, WALL)
        append_row(wiring.ring, channel)
