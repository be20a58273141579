"""The card inside the tick: NI's C functions, called by pointer. Only a negative status is an error."""

from typing import Annotated, Any

import numpy as np

from rtctl.contract import Record, Sample, Volts, clamp, compiled, helper
from rtctl.contract.record import Stored
from rtctl.realtime.clock import now_ns, sleep_until
from rtctl.realtime.pacing import Pacer, advance
from rtctl.realtime.pointers import call, field_address
from rtctl_nidaq.messages import CLOCKS_LOST, WATCHDOG_EXPIRED
from rtctl_nidaq.options import MOST_POINTS

_TIMEOUT = 0.1  # s; finite, so that the loop can always stop
_DRIFT = 5e-4  # how far the card's clock may run from the PC's
_RESET_TIMER = 0
_NO_AUTO_START = 0
_NULL = 0


class Wires(Record):
    read: int  # addresses of functions
    write: int
    wait: int
    control_watchdog: int
    ai: int  # task handles, zeroed on closing, because the driver reuses their values
    ao: int
    watchdog: int
    watchdog_ns: int
    fed_ns: int
    clocked: int
    edge_ns: int  # our estimate of the card's last clock edge
    is_late: Annotated[int, Stored(np.uint32)]
    amplifier_gain: float
    lowest: float
    highest: float
    points: int
    volts: Annotated[Any, Stored(length=MOST_POINTS)]
    metres: Annotated[Any, Stored(length=MOST_POINTS)]
    pacer: Pacer


class Signals(Record):
    sensor_volts: Volts
    late_warnings: int  # so far, from the card


@helper
def _errors_only(status: int, signals: Signals) -> int:
    if 209800 <= status <= 209802:
        signals.late_warnings += 1
    return min(status, 0)


@helper
def _next_edge(wires: Wires, signals: Signals) -> int:
    status = call(wires.wait, wires.ai, _TIMEOUT, field_address(wires, "is_late"))
    if status == CLOCKS_LOST:
        # How long a gap may be is for the rig's budget to say. If the task has stopped, this fails too.
        signals.late_warnings += 1
        status = call(wires.wait, wires.ai, _TIMEOUT, field_address(wires, "is_late"))
    return _errors_only(status, signals)


@helper
def _wait(wires: Wires, signals: Signals, sample: Sample) -> int:
    pacer = wires.pacer
    if not wires.clocked:
        advance(pacer, sample)
        return 0
    if sample.tick < 0:  # the first read waits for the first edge
        sample.tick = 0
        return 0
    # NI's wait polls, and unbroken polling at real-time priority is throttled for 50 ms a second.
    sleep_until(pacer.clock, wires.edge_ns + int(pacer.period_ns) - pacer.spin_ns)
    status = _next_edge(wires, signals)
    # The card only says that it was late, not by how many clocks.
    passed = now_ns(pacer.clock) - wires.edge_ns
    periods = 1 if status < 0 else max(1, int(passed / pacer.period_ns + 0.1))
    late = passed - periods * pacer.period_ns
    # No wait returns before its edge, so the earliest returns mark the grid.
    wires.edge_ns += int(periods * pacer.period_ns + min(late, _DRIFT * periods * pacer.period_ns))
    sample.tick += periods
    sample.lateness = max(late, 0.0) * 1e-9
    return status


@helper
def _read(wires: Wires, signals: Signals, sample: Sample) -> int:
    status = call(wires.read, wires.ai, _TIMEOUT, field_address(signals, "sensor_volts"), _NULL)
    if sample.tick == 0:
        wires.edge_ns = now_ns(wires.pacer.clock)
    k = 1
    while k < wires.points - 1 and signals.sensor_volts > wires.volts[k]:
        k += 1
    slope = (wires.metres[k] - wires.metres[k - 1]) / (wires.volts[k] - wires.volts[k - 1])
    sample.position = wires.metres[k - 1] + slope * (signals.sensor_volts - wires.volts[k - 1])
    return _errors_only(status, signals)


@helper
def _write(wires: Wires, signals: Signals, sample: Sample) -> int:
    # Out of range is an error on the card, not a clamp, and the division may round past the end.
    volts = clamp(sample.output / wires.amplifier_gain, wires.lowest, wires.highest)
    return _errors_only(call(wires.write, wires.ao, _NO_AUTO_START, _TIMEOUT, volts, _NULL), signals)


@helper
def _feed_watchdog(wires: Wires) -> int:
    now = now_ns(wires.pacer.clock)
    if now - wires.fed_ns >= wires.watchdog_ns:
        return 0  # too late: the next read says so
    if now - wires.fed_ns < wires.watchdog_ns // 8:  # a reset takes time that most ticks can be spared
        return 0
    wires.fed_ns = now
    return min(call(wires.control_watchdog, wires.watchdog, _RESET_TIMER), 0)


@compiled
def wait(wires: Wires, signals: Signals, sample: Sample) -> int:
    return _wait(wires, signals, sample)


@compiled
def read(wires: Wires, signals: Signals, sample: Sample) -> int:
    status = _read(wires, signals, sample)
    if status == 0 and wires.watchdog and now_ns(wires.pacer.clock) - wires.fed_ns >= wires.watchdog_ns:
        return WATCHDOG_EXPIRED
    return status


@compiled
def write(wires: Wires, signals: Signals, sample: Sample) -> int:
    status = _write(wires, signals, sample)
    return _feed_watchdog(wires) if status == 0 and wires.watchdog else status


@compiled
def note_fed(wires: Wires) -> None:
    wires.fed_ns = now_ns(wires.pacer.clock)


@compiled
def outlast_watchdog(wires: Wires) -> None:
    sleep_until(wires.pacer.clock, now_ns(wires.pacer.clock) + wires.watchdog_ns + wires.watchdog_ns // 10)


@compiled
def write_through(wires: Wires, signals: Signals, sample: Sample) -> int:
    """A write that has reached the pin when this returns: a clocked one leaves on the next edge."""
    if not wires.clocked:
        return _write(wires, signals, sample)
    # Only one write fits between two edges, and the last tick has used this one.
    status = _next_edge(wires, signals)
    if status == 0:
        status = _write(wires, signals, sample)
    return _next_edge(wires, signals) if status == 0 else status


class Timed(Record):
    reading: float  # s
    writing: float


@compiled
def probe(wires: Wires, signals: Signals, sample: Sample, timed: Timed) -> int:
    """One tick's calls, timed."""
    clock = wires.pacer.clock
    status = _wait(wires, signals, sample)
    began = now_ns(clock)
    if status == 0:
        status = _read(wires, signals, sample)
    between = now_ns(clock)
    if status == 0:
        status = _write(wires, signals, sample)
    timed.reading, timed.writing = (between - began) * 1e-9, (now_ns(clock) - between) * 1e-9
    return status
