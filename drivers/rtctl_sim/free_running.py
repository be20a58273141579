"""The HIL plant's own compiled loop. Like hardware, it holds the last voltage and waits for nobody.

Each step applies the writes that are due, integrates the plant, and publishes new readings.
`bench` runs it on a thread.
"""

from typing import Annotated

from rtctl.contract import Record, compiled, helper
from rtctl.contract.frame import MAX_AXES, MAX_CHANNELS
from rtctl.jit.bad_index import BAD_INDEX_IN_PLANT
from rtctl.jit.pointers import field_address, load_acquire, make_record_cast, store_release
from rtctl.jit.record import Stored, dtype_of
from rtctl.numerics.arrays import Values
from rtctl.realtime.pacing import Pacer, wait_for_slot
from rtctl.simulation.faults import FaultKind, is_active
from rtctl.simulation.packing import floats_at
from rtctl.simulation.rig import (
    SimulatedRig,
    advance_rig,
    axis_of,
    bad_index_in,
    is_enabled,
    output_of,
    read_input,
    read_status,
    update_faults,
)
from rtctl.simulation.sensors import read_sensor
from rtctl.system.clock import now_ns, sleep_until
from rtctl_sim.pins import (
    NEVER,
    QUEUE,
    Pins,
    bench_time_ns,
    give_turn,
    output_frame,
    queue_index,
    readings_frame,
    wait_for_turn,
)
from rtctl_sim.trace import BEFORE_ANY_RUN, RowHead, Trace

_STEPS_PER_TRACE_ROW = 10  # beside the row that each write gets
# The virtual clock is at most this much faster than real time, so that the log's writer keeps up.
_MAX_SPEED_UP = 20.0
_STEPS_PER_SPEED_CHECK = 256
_STOP_POLL_INTERVAL_NS = 20_000_000  # while waiting for a turn
_RUN_OUT_NS = 500_000_000  # simulated after the end, to show what the last voltage goes on to do

_row_head_at = make_record_cast(RowHead)
_ROW_HEAD_BYTES = dtype_of(RowHead).itemsize


class PlantLoop(Record):
    """The state of the loop, apart from the plant itself."""

    time_ns: int  # how far the plant has been integrated, on the bench's clock
    steps: int
    applied_writes: int
    stop: int  # set from Python to end the loop
    on_pins: Annotated[Values, Stored(length=MAX_AXES + MAX_CHANNELS)]  # the last write's frame
    pacer: Pacer  # its period is the plant's step
    trace: Trace


@helper
def _run_time(pins: Pins, time_ns: int) -> float:
    """Converts a time of the bench to the log's time, in seconds since the approach ended."""
    began_ns: int = load_acquire(pins, "run_began_ns")
    if began_ns == NEVER:
        return BEFORE_ANY_RUN
    return (time_ns - began_ns - pins.approach_ns) * 1e-9


@helper
def _add_trace_row(
    loop: PlantLoop, pins: Pins, rig: SimulatedRig, time_ns: int, is_write: bool
) -> None:
    trace = loop.trace
    row_address = trace.rows + trace.row_count % trace.capacity * trace.row_bytes
    head = _row_head_at(row_address)
    head.time_ns = time_ns
    head.run_time = _run_time(pins, time_ns)
    head.written = is_write
    head.enabled = time_ns < pins.enabled_until_ns and is_enabled(rig)
    values = floats_at(row_address + _ROW_HEAD_BYTES)
    output_count = pins.axes + pins.outputs
    readings = readings_frame(pins, loop.steps)
    for index in range(output_count):
        values[index] = loop.on_pins[index]
    for index in range(pins.axes + pins.inputs):  # the true positions, and then the inputs
        values[output_count + index] = readings[pins.axes + index]
    store_release(trace, "row_count", trace.row_count + 1)


@helper
def _next_write_time_ns(loop: PlantLoop, pins: Pins) -> int:
    time_ns: int = pins.write_times[queue_index(loop.applied_writes)]
    return time_ns


@helper
def _apply_next_write(loop: PlantLoop, pins: Pins, rig: SimulatedRig) -> None:
    frame = output_frame(pins, loop.applied_writes)
    for index in range(pins.axes):
        volts = frame[index]
        loop.on_pins[index] = volts
        axis_of(rig, index).command = volts * pins.amplifier_gain[index]
    for index in range(pins.outputs):
        value = frame[pins.axes + index]
        loop.on_pins[pins.axes + index] = value
        output_of(rig, index).command = value
    _add_trace_row(loop, pins, rig, _next_write_time_ns(loop, pins), True)
    loop.applied_writes += 1


@helper
def _step(loop: PlantLoop, pins: Pins, rig: SimulatedRig) -> None:
    step_ns = int(loop.pacer.period_ns)
    middle_ns = loop.time_ns + step_ns // 2  # a write takes effect at the nearest step
    writes = load_acquire(pins, "writes")
    loop.applied_writes = max(loop.applied_writes, writes - QUEUE)  # older ones are overwritten
    while loop.applied_writes < writes and _next_write_time_ns(loop, pins) < middle_ns:
        _apply_next_write(loop, pins, rig)
    if loop.steps % _STEPS_PER_TRACE_ROW == 0:
        _add_trace_row(loop, pins, rig, loop.time_ns, False)
    # A pendulum would fall while the loop loads, so the plant is held still until the first tick.
    is_held = middle_ns < load_acquire(pins, "run_began_ns")
    amplifier_enabled = loop.time_ns < load_acquire(pins, "enabled_until_ns")
    advance_rig(rig, amplifier_enabled, is_held)
    loop.steps += 1
    loop.time_ns += step_ns
    _publish(loop, pins, rig)


@helper
def _publish(loop: PlantLoop, pins: Pins, rig: SimulatedRig) -> None:
    """Puts the faults that are active now, and a new frame of readings, on the pins."""
    update_faults(rig, _run_time(pins, loop.time_ns))
    pins.cable_pulled = is_active(axis_of(rig, 0).faults, FaultKind.CABLE_PULLED)
    status = read_status(rig)
    if status == BAD_INDEX_IN_PLANT:
        pins.index_status, pins.index_word = bad_index_in(rig)
    store_release(pins, "read_fails", status)
    pins.write_fails = is_active(rig, FaultKind.WRITE_ERROR)
    if rig.stall_left:
        pins.stall_until_ns = loop.time_ns + int(rig.stall_left * 1e9)
    else:
        pins.stall_until_ns = 0

    readings = readings_frame(pins, loop.steps)
    for index in range(pins.axes):
        axis = axis_of(rig, index)
        position = read_sensor(axis.sensor, axis.faults)
        readings[index] = (position - pins.position_at_zero[index]) / pins.position_per_volt[index]
        readings[pins.axes + index] = axis.carriage.position
    for index in range(pins.inputs):
        readings[2 * pins.axes + index] = read_input(rig, index)
    store_release(pins, "shown", loop.steps)


@helper
def _follow_virtual_clock(loop: PlantLoop, pins: Pins, rig: SimulatedRig) -> None:
    """Runs up to each time that the controller sets, and then gives it the turn, until `stop`."""
    clock = loop.pacer.clock
    next_check_ns = 0  # in real time
    while not load_acquire(loop, "stop"):
        wait_for_turn(field_address(pins, "plants_turn"), clock, _STOP_POLL_INTERVAL_NS)
        target_ns = load_acquire(pins, "virtual_ns")
        while loop.time_ns + int(loop.pacer.period_ns) <= target_ns:
            _step(loop, pins, rig)
            if loop.steps % _STEPS_PER_SPEED_CHECK == 0:
                sleep_until(clock, next_check_ns)
                least_time_ns = int(_STEPS_PER_SPEED_CHECK * loop.pacer.period_ns / _MAX_SPEED_UP)
                next_check_ns = now_ns(clock) + least_time_ns
        if target_ns != pins.reached_ns:
            store_release(pins, "reached_ns", target_ns)
            give_turn(field_address(pins, "controllers_turn"))


@compiled
def run(loop: PlantLoop, pins: Pins, rig: SimulatedRig) -> None:
    """Runs the plant until `loop.stop` is set."""
    loop.time_ns = 0 if pins.virtual else now_ns(loop.pacer.clock)
    loop.pacer.origin_ns = loop.time_ns
    _publish(loop, pins, rig)
    store_release(pins, "ready", 1)
    if pins.virtual:
        _follow_virtual_clock(loop, pins, rig)
    else:
        while not load_acquire(loop, "stop"):
            wait_for_slot(loop.pacer, loop.steps + 1)
            _step(loop, pins, rig)
    store_release(pins, "ready", 0)
    end_ns = bench_time_ns(pins, loop.pacer.clock) + _RUN_OUT_NS
    while loop.time_ns < end_ns:
        _step(loop, pins, rig)
