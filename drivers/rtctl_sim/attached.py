"""The loop's side of the HIL pins."""

from rtctl.contract import Metres, Record, Sample, Volts, compiled, helper
from rtctl.realtime.clock import Clock, sleep_until
from rtctl.realtime.pointers import load_acquire, locator, store_release
from rtctl_sim.faults import IO_ERROR
from rtctl_sim.pins import NEVER, Pins, bench_time, pass_virtual_time, put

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


@helper
def _wait_until(pins: Pins, clock: Clock, time_ns: int) -> int:
    if pins.virtual:
        return 0 if pass_virtual_time(pins, clock, time_ns) else PLANT_GONE
    sleep_until(clock, time_ns)
    return 0


@compiled
def begin(attached: Attached) -> None:
    """Lets the plant clear the timed faults of an earlier run."""
    pins = _pins_at(attached.pins)
    store_release(pins, "run_began_ns", NEVER)
    _wait_until(pins, attached.clock, bench_time(pins, attached.clock) + 20_000_000)


@compiled
def virtual_wait(attached: Attached, signals: Signals, sample: Sample) -> int:
    pins, period_ns = _pins_at(attached.pins), sample.period * 1e9
    if sample.tick < 0:
        attached.origin_ns = pins.virtual_ns
    # The first slot that a stall has not swallowed.
    sample.tick = max(sample.tick + 1, int((pins.virtual_ns - attached.origin_ns) / period_ns + 0.999))
    return _wait_until(pins, attached.clock, max(pins.virtual_ns, attached.origin_ns + round(sample.tick * period_ns)))


@compiled
def read(attached: Attached, signals: Signals, sample: Sample) -> int:
    pins = _pins_at(attached.pins)
    if sample.tick == 0:
        store_release(pins, "run_began_ns", bench_time(pins, attached.clock))
    if not load_acquire(pins, "ready"):
        return PLANT_GONE
    if pins.read_fails:
        return IO_ERROR
    signals.sensor_volts = load_acquire(pins, "sensor")
    signals.true_position = pins.true_position
    sample.position = pins.metres_at_zero + pins.metres_per_volt * signals.sensor_volts
    return 0


@compiled
def pause(attached: Attached, signals: Signals, sample: Sample) -> int:
    """Lets `sample.period` pass on the bench's clock, and on the wall clock until the plant has shown a new reading."""
    pins = _pins_at(attached.pins)
    shown = load_acquire(pins, "shown")
    for _ in range(max(2, int(_PLANT_PATIENCE / sample.period))):
        if _wait_until(pins, attached.clock, bench_time(pins, attached.clock) + round(sample.period * 1e9)):
            break
        if load_acquire(pins, "shown") != shown:
            return 0
    return PLANT_GONE


@compiled
def write(attached: Attached, signals: Signals, sample: Sample) -> int:
    pins = _pins_at(attached.pins)
    if pins.write_fails:
        return IO_ERROR
    now = bench_time(pins, attached.clock)
    put(pins, now, sample.output / pins.amplifier_gain)
    if pins.stall_until_ns > now:
        _wait_until(pins, attached.clock, pins.stall_until_ns)
    return 0


@compiled
def write_safe(attached: Attached, signals: Signals, sample: Sample) -> int:
    """Tries for 100 ms."""
    pins = _pins_at(attached.pins)
    for _ in range(100):
        now = bench_time(pins, attached.clock)
        if not pins.write_fails:
            put(pins, now, sample.output / pins.amplifier_gain)
            return 0
        if _wait_until(pins, attached.clock, now + 1_000_000):
            break
    return IO_ERROR
