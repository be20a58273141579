"""The HIL plant's own compiled loop. Like hardware, it holds the last voltage and waits for nobody."""

from typing import Annotated, Any

from rtctl.contract import Record, compiled, helper
from rtctl.contract.record import Stored, dtype_of
from rtctl.realtime.clock import now_ns, sleep_until
from rtctl.realtime.pacing import Pacer, wait_for_slot
from rtctl.realtime.pointers import field_address, load_acquire, store_release
from rtctl_sim.faults import Kind, has, update
from rtctl_sim.pins import NEVER, QUEUE, Pins, await_turn, give_turn
from rtctl_sim.rig import SimulatedRig, drive, sense

TRACE = 1 << 19  # a power of two
_STEPS_PER_SAMPLE = 10  # of the trace, between writes
_SPEED = 20.0  # the virtual clock is at most this much faster than the wall's, so that the log's writer keeps up
_AFTERMATH_NS = 500_000_000


class Seen(Record):
    """A row of the trace."""

    time_ns: int
    run_time: float  # the log's time; NaN before any run
    volts: float  # on the output pin
    position: float
    written: int  # 1 if this row is a write that reached the pin, 0 if it is a periodic sample
    enabled: int


class World(Record):
    time_ns: int
    steps: int
    volts: float
    taken: int
    stop: int
    traced: int
    pacer: Pacer
    rig: SimulatedRig
    trace: Annotated[Any, Stored(dtype_of(Seen), length=TRACE)]


@helper
def _run_time(pins: Pins, time_ns: int) -> float:
    began = load_acquire(pins, "run_began_ns")
    return (time_ns - began - pins.approach_ns) * 1e-9 if began != NEVER else -1e11


@helper
def _note(world: World, pins: Pins, time_ns: int, written: int) -> None:
    seen = world.trace[world.traced & (TRACE - 1)]
    seen.time_ns, seen.run_time, seen.written = time_ns, _run_time(pins, time_ns), written
    seen.volts, seen.position = world.volts, world.rig.motion.position
    seen.enabled = time_ns < pins.enabled_until_ns
    store_release(world, "traced", world.traced + 1)


@helper
def _step(world: World, pins: Pins) -> None:
    rig, step_ns = world.rig, int(world.pacer.period_ns)
    writes = load_acquire(pins, "writes")
    world.taken = max(world.taken, writes - QUEUE)
    while world.taken < writes and pins.write_times[world.taken & (QUEUE - 1)] < world.time_ns + step_ns // 2:
        world.volts = pins.write_volts[world.taken & (QUEUE - 1)]
        _note(world, pins, pins.write_times[world.taken & (QUEUE - 1)], 1)
        world.taken += 1
    if world.steps % _STEPS_PER_SAMPLE == 0:
        _note(world, pins, world.time_ns, 0)
    enabled = world.time_ns < load_acquire(pins, "enabled_until_ns")
    drive(rig, world.volts * pins.amplifier_gain if enabled else 0.0)
    world.steps += 1
    world.time_ns += step_ns
    _show(world, pins)


@helper
def _show(world: World, pins: Pins) -> None:
    rig = world.rig
    update(rig.faults, _run_time(pins, world.time_ns))
    pins.true_position = rig.motion.position
    pins.cable_pulled = has(rig.faults, Kind.CABLE_PULLED)
    pins.read_fails = has(rig.faults, Kind.IO_ERROR)
    pins.write_fails = has(rig.faults, Kind.WRITE_ERROR)
    pins.stall_until_ns = world.time_ns + int(rig.faults.stall_left * 1e9) if rig.faults.stall_left else 0
    store_release(pins, "sensor", (sense(rig) - pins.metres_at_zero) / pins.metres_per_volt)
    store_release(pins, "shown", world.steps)


@helper
def _follow_virtual_clock(world: World, pins: Pins) -> None:
    clock = world.pacer.clock
    earliest = 0
    while not load_acquire(world, "stop"):
        await_turn(field_address(pins, "plants_turn"), clock, 20_000_000)
        target = load_acquire(pins, "virtual_ns")
        while world.time_ns + int(world.pacer.period_ns) <= target:
            _step(world, pins)
            if world.steps % 256 == 0:
                sleep_until(clock, earliest)
                earliest = now_ns(clock) + int(256 * world.pacer.period_ns / _SPEED)
        if target != pins.reached_ns:
            store_release(pins, "reached_ns", target)
            give_turn(field_address(pins, "controllers_turn"))


@compiled
def run(world: World, pins: Pins) -> None:
    world.time_ns = world.pacer.origin_ns = 0 if pins.virtual else now_ns(world.pacer.clock)
    _show(world, pins)
    store_release(pins, "ready", 1)
    if pins.virtual:
        _follow_virtual_clock(world, pins)
    while not load_acquire(world, "stop"):
        wait_for_slot(world.pacer, world.steps + 1)
        _step(world, pins)
    store_release(pins, "ready", 0)
    # Show in the trace what the last voltage goes on to do.
    end = (pins.virtual_ns if pins.virtual else now_ns(world.pacer.clock)) + _AFTERMATH_NS
    while world.time_ns < end:
        _step(world, pins)
