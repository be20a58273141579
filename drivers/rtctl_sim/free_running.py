"""The HIL plant's own compiled loop. Like hardware, it holds the last voltage and waits for nobody."""

from typing import Annotated, Any

from rtctl.contract import Record, compiled, helper
from rtctl.contract.frame import MOST_AXES, MOST_CHANNELS
from rtctl.jit.bad_index import BAD_INDEX_IN_PLANT
from rtctl.jit.pointers import field_address, load_acquire, locator, store_release
from rtctl.jit.record import Stored, dtype_of
from rtctl.realtime.clock import now_ns, sleep_until
from rtctl.realtime.pacing import Pacer, wait_for_slot
from rtctl.simulation.faults import Kind, has
from rtctl.simulation.packing import numbers_at
from rtctl.simulation.rig import (
    SimulatedRig,
    axis_of,
    bad_index_in,
    drive,
    is_enabled,
    output_of,
    read_status,
    sense_input,
    update_faults,
)
from rtctl.simulation.sensors import sense
from rtctl_sim.pins import NEVER, QUEUE, Pins, await_turn, give_turn, shown_frame, written_frame
from rtctl_sim.trace import Seen, Trace

_STEPS_PER_SAMPLE = 10  # of the trace, between writes
_SPEED = 20.0  # the virtual clock is at most this much faster than the wall's, so that the log's writer keeps up
_AFTERMATH_NS = 500_000_000

_seen_at, _SEEN_BYTES = locator(Seen), dtype_of(Seen).itemsize


class World(Record):
    time_ns: int
    steps: int
    taken: int
    stop: int
    on_pins: Annotated[
        Any, Stored(length=MOST_AXES + MOST_CHANNELS)
    ]  # the last frame that was written
    pacer: Pacer
    trace: Trace


@helper
def _run_time(pins: Pins, time_ns: int) -> float:
    began = load_acquire(pins, "run_began_ns")
    return (time_ns - began - pins.approach_ns) * 1e-9 if began != NEVER else -1e11


@helper
def _note(world: World, pins: Pins, rig: SimulatedRig, time_ns: int, written: int) -> None:
    trace = world.trace
    row = trace.rows + trace.traced % trace.capacity * trace.row_bytes
    seen, numbers = _seen_at(row), numbers_at(row + _SEEN_BYTES)
    seen.time_ns, seen.run_time, seen.written = time_ns, _run_time(pins, time_ns), written
    seen.enabled = time_ns < pins.enabled_until_ns and is_enabled(rig)
    width, readings = pins.axes + pins.outputs, shown_frame(pins, world.steps)
    for index in range(width):
        numbers[index] = world.on_pins[index]
    for index in range(pins.axes + pins.inputs):
        numbers[width + index] = readings[pins.axes + index]
    store_release(trace, "traced", trace.traced + 1)


@helper
def _take(world: World, pins: Pins, rig: SimulatedRig) -> None:
    frame = written_frame(pins, world.taken)
    for index in range(pins.axes):
        volts = world.on_pins[index] = frame[index]
        axis_of(rig, index).command = volts * pins.amplifier_gain[index]
    for index in range(pins.outputs):
        output_of(rig, index).command = world.on_pins[pins.axes + index] = frame[pins.axes + index]
    _note(world, pins, rig, pins.write_times[world.taken & (QUEUE - 1)], 1)
    world.taken += 1


@helper
def _step(world: World, pins: Pins, rig: SimulatedRig) -> None:
    step_ns = int(world.pacer.period_ns)
    middle_ns = world.time_ns + step_ns // 2
    writes = load_acquire(pins, "writes")
    world.taken = max(world.taken, writes - QUEUE)
    while world.taken < writes and pins.write_times[world.taken & (QUEUE - 1)] < middle_ns:
        _take(world, pins, rig)
    if world.steps % _STEPS_PER_SAMPLE == 0:
        _note(world, pins, rig, world.time_ns, 0)
    # A pendulum would fall while the loop loads: it is held, as by a hand, until the first tick.
    held = middle_ns < load_acquire(pins, "run_began_ns")
    drive(rig, world.time_ns < load_acquire(pins, "enabled_until_ns"), held)
    world.steps += 1
    world.time_ns += step_ns
    _show(world, pins, rig)


@helper
def _show(world: World, pins: Pins, rig: SimulatedRig) -> None:
    update_faults(rig, _run_time(pins, world.time_ns))
    pins.cable_pulled = has(axis_of(rig, 0).faults, Kind.CABLE_PULLED)
    status = read_status(rig)
    if status == BAD_INDEX_IN_PLANT:
        pins.index_status, pins.index_word = bad_index_in(rig)
    store_release(pins, "read_fails", status)
    pins.write_fails = has(rig, Kind.WRITE_ERROR)
    pins.stall_until_ns = world.time_ns + int(rig.stall_left * 1e9) if rig.stall_left else 0
    readings = shown_frame(pins, world.steps)
    for index in range(pins.axes):
        axis = axis_of(rig, index)
        position = sense(axis.sensor, axis.faults)
        readings[index] = (position - pins.position_at_zero[index]) / pins.position_per_volt[index]
        readings[pins.axes + index] = axis.motion.position
    for index in range(pins.inputs):
        readings[2 * pins.axes + index] = sense_input(rig, index)
    store_release(pins, "shown", world.steps)


@helper
def _follow_virtual_clock(world: World, pins: Pins, rig: SimulatedRig) -> None:
    clock = world.pacer.clock
    earliest = 0
    while not load_acquire(world, "stop"):
        await_turn(field_address(pins, "plants_turn"), clock, 20_000_000)
        target = load_acquire(pins, "virtual_ns")
        while world.time_ns + int(world.pacer.period_ns) <= target:
            _step(world, pins, rig)
            if world.steps % 256 == 0:
                sleep_until(clock, earliest)
                earliest = now_ns(clock) + int(256 * world.pacer.period_ns / _SPEED)
        if target != pins.reached_ns:
            store_release(pins, "reached_ns", target)
            give_turn(field_address(pins, "controllers_turn"))


@compiled
def run(world: World, pins: Pins, rig: SimulatedRig) -> None:
    world.time_ns = world.pacer.origin_ns = 0 if pins.virtual else now_ns(world.pacer.clock)
    _show(world, pins, rig)
    store_release(pins, "ready", 1)
    if pins.virtual:
        _follow_virtual_clock(world, pins, rig)
    while not load_acquire(world, "stop"):
        wait_for_slot(world.pacer, world.steps + 1)
        _step(world, pins, rig)
    store_release(pins, "ready", 0)
    # Show in the trace what the last voltage goes on to do.
    end = (pins.virtual_ns if pins.virtual else now_ns(world.pacer.clock)) + _AFTERMATH_NS
    while world.time_ns < end:
        _step(world, pins, rig)
