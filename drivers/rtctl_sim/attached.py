"""The loop's side of the HIL pins."""

from typing import Annotated, Any

from rtctl.contract import Frame, Metres, Record, Sample, Volts, compiled, for_each_axis, helper
from rtctl.jit.bad_index import BAD_INDEX_IN_PLANT, PLANT_CODE, note_bad_index
from rtctl.jit.pointers import load_acquire, locator, store_release
from rtctl.realtime.clock import Clock, sleep_until
from rtctl.simulation.faults import IO_ERROR
from rtctl_sim.pins import NEVER, SHOWN, Pins, bench_time, pass_virtual_time, put, shown_frame

PLANT_GONE = -32
_PLANT_PATIENCE = 2.0  # s

_pins_at = locator(Pins)


class Attached(Record):
    pins: int  # their address
    origin_ns: int
    clock: Clock


class Signals(Record):
    true_position: Metres
    sensor_volts: Volts


class AllSignals(Record):
    axes: Annotated[Any, for_each_axis(Signals)]


@helper
def _wait_until(pins: Pins, clock: Clock, time_ns: int) -> int:
    if pins.virtual:
        return 0 if pass_virtual_time(pins, clock, time_ns) else PLANT_GONE
    sleep_until(clock, time_ns)
    return 0


@helper
def _pause(pins: Pins, clock: Clock, time: float) -> int:
    """Lets `time` pass on the bench's clock, and on the wall clock until the plant has shown new readings."""
    shown = load_acquire(pins, "shown")
    for _ in range(max(2, int(_PLANT_PATIENCE / time))):
        if _wait_until(pins, clock, bench_time(pins, clock) + round(time * 1e9)):
            break
        if load_acquire(pins, "shown") > shown + 1:  # the one after `shown` may have been under way
            return 0
    return PLANT_GONE


@compiled
def begin(attached: Attached) -> None:
    """Lets the plant clear the timed faults of an earlier run, and put a shared plant into its initial state."""
    pins = _pins_at(attached.pins)
    store_release(pins, "run_began_ns", NEVER)
    _pause(pins, attached.clock, 0.02)


@compiled
def pause(attached: Attached, sample: Sample) -> int:
    """For `sample.period`."""
    return _pause(_pins_at(attached.pins), attached.clock, sample.period)


@compiled
def virtual_wait(attached: Attached, signals: AllSignals, frame: Frame) -> int:
    pins, sample = _pins_at(attached.pins), frame.axes[0]
    period_ns = sample.period * 1e9
    if sample.tick < 0:
        attached.origin_ns = pins.virtual_ns
    # The first slot that a stall has not swallowed.
    sample.tick = max(
        sample.tick + 1, int((pins.virtual_ns - attached.origin_ns) / period_ns + 0.999)
    )
    return _wait_until(
        pins,
        attached.clock,
        max(pins.virtual_ns, attached.origin_ns + round(sample.tick * period_ns)),
    )


@compiled
def read(attached: Attached, signals: AllSignals, frame: Frame) -> int:
    pins = _pins_at(attached.pins)
    if frame.axes[0].tick == 0:
        store_release(pins, "run_began_ns", bench_time(pins, attached.clock))
    if not load_acquire(pins, "ready"):
        return PLANT_GONE
    status: int = load_acquire(pins, "read_fails")
    if status == BAD_INDEX_IN_PLANT:
        note_bad_index(frame.bad_index, PLANT_CODE, pins.index_status, pins.index_word)
    if status != 0:
        return status
    for _ in range(
        3
    ):  # again, if the loop was held up here for so long that the plant wrote over the frame
        shown = load_acquire(pins, "shown")
        readings = shown_frame(pins, shown)
        for index in range(pins.axes):
            own, volts = signals.axes[index], readings[index]
            own.sensor_volts, own.true_position = volts, readings[pins.axes + index]
            frame.axes[index].position = (
                pins.position_at_zero[index] + pins.position_per_volt[index] * volts
            )
        for index in range(pins.inputs):
            frame.inputs[index] = readings[2 * pins.axes + index]
        if load_acquire(pins, "shown") - shown < SHOWN - 1:
            break
    return 0


@compiled
def write(attached: Attached, signals: AllSignals, frame: Frame) -> int:
    pins = _pins_at(attached.pins)
    if pins.write_fails:
        return IO_ERROR
    now = bench_time(pins, attached.clock)
    put(pins, now, frame)
    if pins.stall_until_ns > now:
        _wait_until(pins, attached.clock, pins.stall_until_ns)
    return 0


@compiled
def write_safe(attached: Attached, frame: Frame) -> int:
    """Tries for 100 ms."""
    pins = _pins_at(attached.pins)
    for _ in range(100):
        now = bench_time(pins, attached.clock)
        if not pins.write_fails:
            put(pins, now, frame)
            return 0
        if _wait_until(pins, attached.clock, now + 1_000_000):
            break
    return IO_ERROR
