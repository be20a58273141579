"""The card inside the tick: NI's C functions, called by pointer. Only a negative status is an error."""

from typing import Annotated, Any

import numpy as np

from rtctl.contract import (
    Frame,
    Record,
    Sample,
    Volts,
    call,
    compiled,
    field_address,
    for_each_axis,
    helper,
)
from rtctl.jit.record import Stored
from rtctl.realtime.clock import now_ns, sleep_until
from rtctl.realtime.pacing import Pacer, advance, deadline_ns
from rtctl_cards.pinout import Kind
from rtctl_cards.scaling import MOST_PINS, Scaling, collect, deliver
from rtctl_nidaq.messages import CLOCKS_LOST, COUNTER_CLOCKS_LOST, WATCHDOG_EXPIRED

_TIMEOUT = 0.1  # s; finite, so that the loop can always stop
_DRIFT = 5e-4  # how far the card's clock may run from the PC's
_EARLY = 0.1  # periods by which a wait may return before our estimate of its edge
_READ_TIMED_OUT = -200284
_WAIT_WAS_LATE = -209802
_RESET_TIMER = 0
_NO_AUTO_START = 0
_BY_CHANNEL = 0
_NULL = 0
_ANALOG_TASK = -1  # in place of an input's index
FEEDS_PER_TIMEOUT = 8  # of the watchdog: a reset takes time that most ticks can be spared
UNKNOWN = -1  # as the level of a line
_ForEachPin = Annotated[Any, Stored(np.int64, length=MOST_PINS)]


class Wires(Record):
    read: int  # addresses of functions
    write: int
    wait: int
    control_watchdog: int
    read_several: int
    write_several: int
    read_counter: int
    read_line: int
    write_line: int
    ai: int  # task handles, zeroed on closing, because the driver reuses their values
    ao: int
    watchdog: int
    watchdog_ns: int
    fed_ns: int
    clocked: int
    clock_failed: int  # in the last tick
    polling_ns: int  # of each period, at most
    lead_ns: int  # the least polling
    rest_ns: int  # the sleep that the polling leaves room for
    edge_ns: int  # our estimate of the card's last clock edge
    is_late: Annotated[int, Stored(np.uint32)]
    word: Annotated[int, Stored(np.uint32)]  # what a call gives back
    analog_inputs: int  # the first inputs
    lines: int  # the first outputs
    enables: int  # whether the first of those is the enable line
    pacer: Pacer
    # Apart, since a read that fails for being late may fill nothing in: its input then keeps its last reading.
    readings: Annotated[Any, Stored(length=MOST_PINS)]
    volts: Annotated[Any, Stored(length=MOST_PINS)]
    input_tasks: _ForEachPin  # of counters and lines
    line_tasks: _ForEachPin
    bits: _ForEachPin  # of each line in its port
    levels: _ForEachPin  # as last written
    scaling: Scaling


class Signals(Record):
    sensor_volts: Volts
    late_warnings: int  # so far, from the card; counted for the first axis


class AllSignals(Record):
    axes: Annotated[Any, for_each_axis(Signals)]


@helper
def _errors_only(status: int, signals: Signals) -> int:
    """Lateness is for the rig's budget to judge, also on a card that will not turn these errors into warnings."""
    if 209800 <= status <= 209802 or -209802 <= status <= -209800:
        signals.late_warnings += 1
        return 0
    return min(status, 0)


@helper
def _next_edge(wires: Wires, signals: Signals) -> int:
    status = call(wires.wait, wires.ai, _TIMEOUT, field_address(wires, "is_late"))
    if status in (CLOCKS_LOST, COUNTER_CLOCKS_LOST, _WAIT_WAS_LATE):
        # An error may return at once, between two edges. If it has ended the task, this fails too.
        signals.late_warnings += 1
        cause = COUNTER_CLOCKS_LOST if status == COUNTER_CLOCKS_LOST else CLOCKS_LOST
        status = call(wires.wait, wires.ai, _TIMEOUT, field_address(wires, "is_late"))
        if status < 0:
            status = cause
    status = _errors_only(status, signals)
    wires.clock_failed = status < 0
    return status


@helper
def _polling_ns(wires: Wires, due_ns: int) -> int:
    """How long before `due_ns` to wake.

    Linux stops a real-time thread for 50 ms once it has run for 0.95 s of a second, so the polling gives way to
    whatever the tick has taken.
    """
    return min(
        wires.polling_ns, max(due_ns - now_ns(wires.pacer.clock) - wires.rest_ns, wires.lead_ns)
    )


@helper
def _periods_since_edge(wires: Wires) -> float:
    """By the PC's clock: the card only says that it was late, not by how many clocks."""
    return (now_ns(wires.pacer.clock) - wires.edge_ns) / wires.pacer.period_ns


@helper
def _note_edge(wires: Wires, sample: Sample, passed: float) -> None:
    """After a wait that has returned `passed` periods after the last tick's edge."""
    periods = max(1, int(passed + _EARLY))
    late = passed - periods
    # No wait returns before its edge, so the earliest returns mark the grid.
    wires.edge_ns += round((periods + min(late, _DRIFT * periods)) * wires.pacer.period_ns)
    sample.tick += periods
    sample.lateness = max(late, 0.0) * wires.pacer.period_ns * 1e-9


@helper
def _read_analog(wires: Wires) -> int:
    volts, count = field_address(wires, "readings"), wires.analog_inputs
    if count > 1:
        done = field_address(wires, "word")
        return call(
            wires.read_several, wires.ai, 1, _TIMEOUT, _BY_CHANNEL, volts, count, done, _NULL
        )
    return call(wires.read, wires.ai, _TIMEOUT, volts, _NULL) if count or wires.clocked else 0


@helper
def _read_word(wires: Wires, index: int) -> int:
    reading = wires.scaling.inputs[index]
    function = wires.read_counter if reading.kind == Kind.COUNTER else wires.read_line
    wires.word = int(reading.raw)
    status = call(function, wires.input_tasks[index], _TIMEOUT, field_address(wires, "word"), _NULL)
    reading.raw = wires.word
    return status


@helper
def _read_away(wires: Wires) -> None:
    """Whatever is clocked. A lasting error shows in the calls that follow."""
    if _read_analog(wires) >= 0:  # else each would wait for its own timeout
        for index in range(wires.analog_inputs, wires.scaling.input_count):
            if wires.scaling.inputs[index].kind == Kind.COUNTER:
                _read_word(wires, index)


@helper
def _await_fresh_sample(wires: Wires, signals: Signals, sample: Sample) -> int:
    """After a missed edge the card may still hold the old sample, so that is read away before the next edge."""
    passed = 1.0
    for _ in range(2):  # and no more, or the coil might never be served
        missed = int(_periods_since_edge(wires))
        if missed > 0:
            _read_away(wires)
        status = _next_edge(wires, signals)
        if status < 0:
            sample.tick += 1
            return status
        passed = _periods_since_edge(wires)
        if int(passed + _EARLY) <= missed + 1:  # else the loop stalled within the wait
            break
    _note_edge(wires, sample, passed)
    return 0


@helper
def _wait(wires: Wires, signals: Signals, sample: Sample) -> int:
    pacer = wires.pacer
    if not wires.clocked:
        pacer.spin_ns = _polling_ns(wires, deadline_ns(pacer, sample.tick + 1))
        advance(pacer, sample)
        return 0
    if sample.tick < 0:
        # The clock has run since the start, so a read may return at once, between two edges. Only a wait marks one.
        _read_away(wires)
        status = _next_edge(wires, signals)
        wires.edge_ns = now_ns(pacer.clock)
        sample.tick = 0
        return status
    due_ns = wires.edge_ns + int(pacer.period_ns)
    sleep_until(pacer.clock, due_ns - _polling_ns(wires, due_ns))
    return _await_fresh_sample(wires, signals, sample)


@helper
def _read_task(wires: Wires, index: int) -> int:
    return _read_analog(wires) if index == _ANALOG_TASK else _read_word(wires, index)


@helper
def _read_despite_lateness(wires: Wires, signals: Signals, index: int) -> int:
    """Lost clocks cost a read its sample, but not a counter its count: a second read has it, if the task lives."""
    status = _read_task(wires, index)
    if status == COUNTER_CLOCKS_LOST:
        signals.late_warnings += 1
        status = _errors_only(_read_task(wires, index), signals)
        return COUNTER_CLOCKS_LOST if status < 0 else 0
    return _errors_only(status, signals)


@helper
def _read(wires: Wires, signals: AllSignals, frame: Frame) -> int:
    status = _read_despite_lateness(wires, signals.axes[0], _ANALOG_TASK)
    for index in range(wires.scaling.input_count):
        if index < wires.analog_inputs:
            wires.scaling.inputs[index].raw = wires.readings[index]
        elif status == 0:
            status = _read_despite_lateness(wires, signals.axes[0], index)
    if status == _READ_TIMED_OUT:
        wires.clock_failed = True
    if status == 0:
        deliver(wires.scaling, signals, frame)
    return status


@helper
def _put_analog(wires: Wires) -> int:
    count = wires.scaling.output_count - wires.lines
    for index in range(count):
        wires.volts[index] = wires.scaling.outputs[wires.lines + index].raw
    if count == 1:
        return call(wires.write, wires.ao, _NO_AUTO_START, _TIMEOUT, wires.volts[0], _NULL)
    volts, done = field_address(wires, "volts"), field_address(wires, "word")
    return call(
        wires.write_several, wires.ao, 1, _NO_AUTO_START, _TIMEOUT, _BY_CHANNEL, volts, done, _NULL
    )


@helper
def _put_line(wires: Wires, index: int) -> int:
    """Only if it changes."""
    level = int(wires.scaling.outputs[index].raw)
    if level == wires.levels[index]:
        return 0
    status = call(
        wires.write_line,
        wires.line_tasks[index],
        _NO_AUTO_START,
        _TIMEOUT,
        level * wires.bits[index],
        _NULL,
    )
    wires.levels[index] = level if status >= 0 else UNKNOWN
    return min(status, 0)


@helper
def _put(wires: Wires, signals: AllSignals, frame: Frame) -> int:
    """Each is tried whatever another gives. The enable line falls first, and rises last, if all else is written."""
    collect(wires.scaling, frame)
    first = wires.scaling.outputs[0]
    rising = wires.enables != 0 and first.raw != first.inverted
    status = 0
    for index in range(1 if rising else 0, wires.lines):
        status = min(status, _put_line(wires, index))
    status = min(status, _errors_only(_put_analog(wires), signals.axes[0]))
    return _put_line(wires, 0) if rising and status == 0 else status


@helper
def _feed_watchdog(wires: Wires) -> int:
    now = now_ns(wires.pacer.clock)
    if now - wires.fed_ns >= wires.watchdog_ns:
        return 0  # too late: the next read says so
    if now - wires.fed_ns < wires.watchdog_ns // FEEDS_PER_TIMEOUT:
        return 0
    wires.fed_ns = now
    return min(call(wires.control_watchdog, wires.watchdog, _RESET_TIMER), 0)


@compiled
def wait(wires: Wires, signals: AllSignals, frame: Frame) -> int:
    return _wait(wires, signals.axes[0], frame.axes[0])


@compiled
def read(wires: Wires, signals: AllSignals, frame: Frame) -> int:
    status = _read(wires, signals, frame)
    if (
        status == 0
        and wires.watchdog
        and now_ns(wires.pacer.clock) - wires.fed_ns >= wires.watchdog_ns
    ):
        return WATCHDOG_EXPIRED
    return status


@compiled
def write(wires: Wires, signals: AllSignals, frame: Frame) -> int:
    status = _put(wires, signals, frame)
    return _feed_watchdog(wires) if status == 0 and wires.watchdog else status


@compiled
def note_fed(wires: Wires) -> None:
    wires.fed_ns = now_ns(wires.pacer.clock)


@compiled
def outlast_watchdog(wires: Wires) -> None:
    sleep_until(
        wires.pacer.clock, now_ns(wires.pacer.clock) + wires.watchdog_ns + wires.watchdog_ns // 10
    )


@compiled
def write_through(wires: Wires, signals: AllSignals, frame: Frame) -> int:
    """A write that has reached the analogue pins when this returns: a clocked one leaves on the next edge."""
    collect(wires.scaling, frame)
    if not wires.clocked:
        return min(_put_analog(wires), 0)
    # Only one write fits between two edges, and the last tick has used this one.
    status = _next_edge(wires, signals.axes[0])
    if status == 0:
        status = min(_put_analog(wires), 0)  # a late write that is an error may not have been taken
    return _next_edge(wires, signals.axes[0]) if status == 0 else status


class Timed(Record):
    reading: float  # s
    writing: float


@compiled
def time_reset(wires: Wires, timed: Timed) -> int:
    """One reset of the watchdog's timer, as `writing`."""
    began = now_ns(wires.pacer.clock)
    status = call(wires.control_watchdog, wires.watchdog, _RESET_TIMER)
    timed.writing = (now_ns(wires.pacer.clock) - began) * 1e-9
    return min(status, 0)


@compiled
def probe(wires: Wires, signals: AllSignals, frame: Frame, timed: Timed) -> int:
    """The calls of a tick in which every line changes, timed. With the inputs alone open, it writes nothing."""
    clock = wires.pacer.clock
    status = _wait(wires, signals.axes[0], frame.axes[0])
    began = now_ns(clock)
    if status == 0:
        status = _read(wires, signals, frame)
    between = now_ns(clock)
    if status == 0 and wires.ao:
        for index in range(wires.lines):
            wires.levels[index] = UNKNOWN
        status = _put(wires, signals, frame)
    timed.reading, timed.writing = (between - began) * 1e-9, (now_ns(clock) - between) * 1e-9
    return status
