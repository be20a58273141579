"""The one tick, for hardware, simulation and replay alike.

It reaches guards, kernels and drivers through tables of steps, so it is compiled once whatever is plugged in.
"""

from rtctl.contract import Record, Sample, compiled, helper
from rtctl.contract.frame import Frame
from rtctl.contract.sample import Trip
from rtctl.jit.bad_index import BAD_INDEX_IN_PLANT
from rtctl.jit.pointers import in_all_runs
from rtctl.realtime.clock import WALL, Clock, now_ns, read_clock
from rtctl.realtime.limits import trip
from rtctl.realtime.ring import Exchange, Ring, append_row, give_state, take_commands
from rtctl.realtime.steps import Blame, Hook, Span, run_hook, run_moves, run_steps

VERSION = 1  # of the arithmetic here and in the guards


class Wiring(Record):
    wait: Hook
    read: Hook
    write: Hook
    sensing: Span  # of steps: schedules and guards
    control: Span  # differentiators, blocks, controllers and limiters
    safe: Span  # of moves: each output's safe value to its place
    axes: int
    ring: Ring
    until: int  # return once this many rows are written
    timed: int
    clock: Clock


@compiled
def run(wiring: Wiring, exchange: Exchange, blame: Blame, frame: Frame) -> None:
    """Ticks until the run ends, trips, or has written `wiring.until` rows. It never restarts after a trip."""
    lead = frame.axes[0]
    while in_all_runs(
        (exchange.written < wiring.until) & (lead.trip == Trip.NONE) & (lead.last == 0)
    ):
        previous = lead.tick
        lead.driver_status = run_hook(wiring.wait)
        began = now_ns(wiring.clock) if wiring.timed else 0
        take_commands(wiring.ring, exchange, lead)
        if lead.driver_status == 0:
            lead.driver_status = run_hook(wiring.read)
        if lead.driver_status == BAD_INDEX_IN_PLANT:
            lead.trip = Trip.INDEX_ERROR
        _share_clock(wiring, frame, previous)

        run_steps(wiring.sensing, blame, lead, frame.bad_index)
        if lead.trip == Trip.NONE:
            run_steps(wiring.control, blame, lead, frame.bad_index)
        for axis in range(1, wiring.axes):
            lead.last &= frame.axes[axis].last
        if lead.trip != Trip.NONE or lead.last:
            run_moves(wiring.safe)
        _write(wiring, lead)

        if wiring.timed:
            lead.work = (now_ns(wiring.clock) - began) * 1e-9
            if previous < 0:
                exchange.started_ns = read_clock(wiring.clock, WALL)
        append_row(wiring.ring, exchange)
        give_state(wiring.ring, exchange)


@helper
def _share_clock(wiring: Wiring, frame: Frame, previous: int) -> None:
    """After the read, since a stepped driver may leave out slots there."""
    lead = frame.axes[0]
    lead.dt = (lead.tick - previous) * lead.period
    for axis in range(1, wiring.axes):
        sample = frame.axes[axis]
        sample.tick, sample.dt, sample.lateness = lead.tick, lead.dt, lead.lateness
        sample.request, sample.revision = lead.request, lead.revision


@helper
def _write(wiring: Wiring, lead: Sample) -> None:
    lead.write_status = run_hook(wiring.write)
    if lead.write_status != 0:
        trip(lead, Trip.DRIVER_WRITE, float(lead.write_status))
        run_moves(wiring.safe)
        run_hook(wiring.write)
