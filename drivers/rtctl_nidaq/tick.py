"""The NI driver's compiled functions, which run in the tick and call NI's C functions by address.

A tick is `wait`, `read`, the controller, and `write`. With hardware timing, the card samples its
inputs on each edge of its sample clock, and on the same edge puts out the voltages that the
previous tick wrote. Digital lines are never clocked. With on-demand timing, the PC's clock paces
the loop, and each call converts at once.

The card only says that the loop was late, and not by how many edges. So `wait` keeps an estimate
of the time of the last edge on the PC's clock, and counts the periods from that.

The port's functions return 0, or a negative status of NI's. A positive status is only a warning.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import (
    Array,
    Frame,
    Record,
    Sample,
    Stored,
    Volts,
    call,
    compiled,
    field_address,
    for_each_axis,
    helper,
)
from rtctl.realtime.pacing import Pacer, advance_to_next_slot, deadline_ns
from rtctl.system.clock import now_ns, sleep_until
from rtctl_cards.pinout import Kind
from rtctl_cards.scaling import MAX_PINS, Scaling, collect, deliver
from rtctl_nidaq.status_codes import (
    CLOCKS_LOST,
    COUNTER_CLOCKS_LOST,
    READ_TIMED_OUT,
    READ_WAS_LATE,
    WAIT_WAS_LATE,
    WATCHDOG_EXPIRED,
)

CALL_TIMEOUT = 0.1  # s; finite, so that the loop can always stop
FEEDS_PER_TIMEOUT = 8  # feeding the watchdog takes a call, which most ticks are spared; empirical
UNKNOWN_LEVEL = -1  # of a line that has not been written, or whose last write failed

_MAX_CLOCK_DRIFT = 5e-4  # the relative difference of the card's clock from the PC's; empirical
_EARLY_TOLERANCE = 0.1  # periods by which a wait may return before the estimated edge; empirical
_MAX_WAITS_PER_TICK = 2  # with no limit, a loop that keeps stalling would never write an output
_EXPIRY_MARGIN_DIVISOR = (
    10  # the wait for the watchdog to expire is a tenth longer than its timeout
)
_ANALOG_INPUTS = -1  # in place of an input's index: the task of all analogue inputs

# Arguments of NI's functions
_ONE_SAMPLE = 1  # per channel
_NO_AUTO_START = 0
_GROUP_BY_CHANNEL = 0
_RESET_TIMER = 0
_RESERVED = 0  # a pointer that must be NULL

_Uint32 = Annotated[int, Stored(np.uint32)]
_IntPerPin = Annotated[NDArray[np.int64], Stored(np.int64, length=MAX_PINS)]
_FloatPerPin = Annotated[NDArray[np.float64], Array(MAX_PINS)]


class State(Record):
    """The port's state. `Card` and `Watchdog` fill it in. Pins are in the pinout's order."""

    # The addresses of `library.TICK_FUNCTIONS`
    read_analog_scalar: int
    write_analog_scalar: int
    wait_for_clock: int
    control_watchdog: int
    read_analog_array: int
    write_analog_array: int
    read_counter: int
    read_line: int
    write_line: int

    # Task handles, which are 0 while there is no such task
    analog_input_task: int
    analog_output_task: int
    watchdog_task: int
    input_tasks: _IntPerPin  # of counters and input lines
    line_tasks: _IntPerPin  # of output lines

    # The watchdog
    watchdog_timeout_ns: int
    last_feed_ns: int

    # Timing
    is_clocked: int
    has_clock_failed: int  # in the last tick
    max_polling_ns: int  # these three divide a period: see `_polling_ns`
    min_polling_ns: int
    min_sleep_ns: int
    last_edge_ns: int  # the estimated time of the sample clock's last edge
    pacer: Pacer

    # The pins
    analog_input_count: int  # these are the first inputs
    output_line_count: int  # these are the first outputs
    has_enable_line: int  # it is the first output of all
    line_masks: _IntPerPin  # the bit of each output line in its port
    line_levels: _IntPerPin  # as last written
    scaling: Scaling

    # Buffers for NI's functions. The inputs have their own, since a read that fails for being late
    # may fill nothing in, and each input must then keep its last reading.
    input_volts: _FloatPerPin
    output_volts: _FloatPerPin
    is_late: _Uint32  # unused, since the status tells the same
    result_word: _Uint32  # a count, a port's levels, or the number of samples transferred


class Signals(Record):
    """What the driver logs for each axis."""

    sensor_volts: Volts
    late_warnings: int  # the card's reports of lateness so far; only the first axis counts them


class AllSignals(Record):
    axes: Annotated[Any, for_each_axis(Signals)]


class CallTimes(Record):
    """The seconds that the calls of one tick took."""

    reading: float
    writing: float


@helper
def _filter_status(status: int, signals: Signals) -> int:
    """Returns the status if it is an error, and else 0. Lateness is counted, and is no error.

    The rig's overrun limits judge it, also on a card that cannot convert it to a warning.
    """
    is_late_error = WAIT_WAS_LATE <= status <= READ_WAS_LATE  # a late write lies between the two
    is_late_warning = WAIT_WAS_LATE <= -status <= READ_WAS_LATE
    if is_late_error or is_late_warning:
        signals.late_warnings += 1
        return 0
    return min(status, 0)


# Reading


@helper
def _read_analog_inputs(state: State) -> int:
    """Reads into `input_volts`, and returns NI's status as it is."""
    volts_address = field_address(state, "input_volts")
    if state.analog_input_count > 1:
        return call(
            state.read_analog_array,
            state.analog_input_task,
            _ONE_SAMPLE,
            CALL_TIMEOUT,
            _GROUP_BY_CHANNEL,
            volts_address,
            state.analog_input_count,
            field_address(state, "result_word"),
            _RESERVED,
        )
    # A clocked rig without analogue inputs has an unused one, which provides the clock.
    if state.analog_input_count or state.is_clocked:
        task = state.analog_input_task
        return call(state.read_analog_scalar, task, CALL_TIMEOUT, volts_address, _RESERVED)
    return 0


@helper
def _read_counter_or_line(state: State, index: int) -> int:
    """Reads into the input's `raw`, and returns NI's status as it is."""
    entry = state.scaling.inputs[index]
    function = state.read_counter if entry.kind == Kind.COUNTER else state.read_line
    state.result_word = int(entry.raw)  # in case the call fills nothing in
    result_address = field_address(state, "result_word")
    status = call(function, state.input_tasks[index], CALL_TIMEOUT, result_address, _RESERVED)
    entry.raw = state.result_word
    return status


@helper
def _read_task(state: State, index: int) -> int:
    if index == _ANALOG_INPUTS:
        return _read_analog_inputs(state)
    return _read_counter_or_line(state, index)


@helper
def _read_task_with_retry(state: State, signals: Signals, index: int) -> int:
    """Reads one task, and once more after lost clocks.

    They cost a read its sample, but a counter keeps its count. If the task has survived, the second
    read returns it.
    """
    status = _read_task(state, index)
    if status != COUNTER_CLOCKS_LOST:
        return _filter_status(status, signals)
    signals.late_warnings += 1
    status = _filter_status(_read_task(state, index), signals)
    if status < 0:
        return COUNTER_CLOCKS_LOST
    return 0


@helper
def _read_inputs(state: State, signals: AllSignals, frame: Frame) -> int:
    """Reads every input into the frame. It makes no more calls after an error."""
    status = _read_task_with_retry(state, signals.axes[0], _ANALOG_INPUTS)
    for index in range(state.scaling.input_count):
        if index < state.analog_input_count:
            state.scaling.inputs[index].raw = state.input_volts[index]
        elif status == 0:
            status = _read_task_with_retry(state, signals.axes[0], index)
    if status == READ_TIMED_OUT:
        state.has_clock_failed = True
    if status == 0:
        deliver(state.scaling, signals, frame)
    return status


@helper
def _discard_stale_samples(state: State) -> None:
    """Reads the analogue inputs and the counters. A lasting error shows in later calls."""
    if _read_analog_inputs(state) < 0:
        return  # each counter would wait for a timeout of its own
    for index in range(state.analog_input_count, state.scaling.input_count):
        if state.scaling.inputs[index].kind == Kind.COUNTER:
            _read_counter_or_line(state, index)


# Waiting


@helper
def _call_wait(state: State) -> int:
    is_late_address = field_address(state, "is_late")
    return call(state.wait_for_clock, state.analog_input_task, CALL_TIMEOUT, is_late_address)


@helper
def _wait_for_edge(state: State, signals: Signals) -> int:
    """Waits for the next edge of the sample clock."""
    status = _call_wait(state)
    if status in (CLOCKS_LOST, COUNTER_CLOCKS_LOST, WAIT_WAS_LATE):
        # An error may return at once, between two edges, so this waits again. If the error has
        # ended the task, the second wait fails too, and the lost clocks are the cause to report.
        signals.late_warnings += 1
        cause = COUNTER_CLOCKS_LOST if status == COUNTER_CLOCKS_LOST else CLOCKS_LOST
        status = _call_wait(state)
        if status < 0:
            status = cause
    status = _filter_status(status, signals)
    state.has_clock_failed = status < 0
    return status


@helper
def _polling_ns(state: State, due_ns: int) -> int:
    """Returns how long before `due_ns` the loop should wake and begin to poll.

    Linux stops a real-time thread for 50 ms once it has run for 0.95 s of a second. So after a long
    tick the polling shrinks, down to `min_polling_ns`, to leave `min_sleep_ns` for sleep.
    """
    available_ns = due_ns - now_ns(state.pacer.clock) - state.min_sleep_ns
    return min(state.max_polling_ns, max(available_ns, state.min_polling_ns))


@helper
def _periods_since_edge(state: State) -> float:
    return (now_ns(state.pacer.clock) - state.last_edge_ns) / state.pacer.period_ns


@helper
def _advance_tick(state: State, sample: Sample, elapsed_periods: float) -> None:
    """Updates the tick, its lateness and the edge's estimate, after a wait has returned.

    No wait returns before its edge, so the earliest returns mark the grid of edges. The estimate
    follows an early return in full, but a late one only as far as the two clocks can have drifted:

        last_edge += (n + min(lateness, max_drift × n)) × period,   after n whole periods
    """
    periods = max(1, int(elapsed_periods + _EARLY_TOLERANCE))
    lateness = elapsed_periods - periods
    correction = min(lateness, _MAX_CLOCK_DRIFT * periods)
    state.last_edge_ns += round((periods + correction) * state.pacer.period_ns)
    sample.tick += periods
    sample.lateness = max(lateness, 0.0) * state.pacer.period_ns * 1e-9


@helper
def _wait_for_fresh_sample(state: State, signals: Signals, sample: Sample) -> int:
    """Waits for an edge whose sample the next read will return.

    After a missed edge the card may still hold that edge's sample, so it is discarded first.
    """
    elapsed_periods = 1.0
    for _ in range(_MAX_WAITS_PER_TICK):
        missed_edges = int(_periods_since_edge(state))
        if missed_edges > 0:
            _discard_stale_samples(state)
        status = _wait_for_edge(state, signals)
        if status < 0:
            sample.tick += 1
            return status
        elapsed_periods = _periods_since_edge(state)
        stalled_in_wait = int(elapsed_periods + _EARLY_TOLERANCE) > missed_edges + 1
        if not stalled_in_wait:
            break
    _advance_tick(state, sample, elapsed_periods)
    return 0


@helper
def _wait_for_tick(state: State, signals: Signals, sample: Sample) -> int:
    """Sleeps, and then polls, until the next tick is due on the PC's clock or on the card's."""
    pacer = state.pacer
    if not state.is_clocked:
        pacer.spin_ns = _polling_ns(state, deadline_ns(pacer, sample.tick + 1))
        advance_to_next_slot(pacer, sample)
        return 0

    if sample.tick < 0:
        # The clock has run since the tasks started, so a read may return at once, between two
        # edges. Only a wait marks an edge.
        _discard_stale_samples(state)
        status = _wait_for_edge(state, signals)
        state.last_edge_ns = now_ns(pacer.clock)
        sample.tick = 0
        return status

    due_ns = state.last_edge_ns + int(pacer.period_ns)
    sleep_until(pacer.clock, due_ns - _polling_ns(state, due_ns))
    return _wait_for_fresh_sample(state, signals, sample)


# Writing


@helper
def _write_analog_outputs(state: State) -> int:
    """Writes every analogue output's `raw` in one call, and returns NI's status as it is."""
    count = state.scaling.output_count - state.output_line_count
    for index in range(count):
        state.output_volts[index] = state.scaling.outputs[state.output_line_count + index].raw
    if count == 1:
        return call(
            state.write_analog_scalar,
            state.analog_output_task,
            _NO_AUTO_START,
            CALL_TIMEOUT,
            state.output_volts[0],
            _RESERVED,
        )
    return call(
        state.write_analog_array,
        state.analog_output_task,
        _ONE_SAMPLE,
        _NO_AUTO_START,
        CALL_TIMEOUT,
        _GROUP_BY_CHANNEL,
        field_address(state, "output_volts"),
        field_address(state, "result_word"),
        _RESERVED,
    )


@helper
def _write_line_if_changed(state: State, index: int) -> int:
    level = int(state.scaling.outputs[index].raw)
    if level == state.line_levels[index]:
        return 0
    port_word = level * state.line_masks[index]
    task = state.line_tasks[index]
    status = call(state.write_line, task, _NO_AUTO_START, CALL_TIMEOUT, port_word, _RESERVED)
    if status < 0:
        state.line_levels[index] = UNKNOWN_LEVEL
        return status
    state.line_levels[index] = level
    return 0


@helper
def _write_outputs(state: State, signals: AllSignals, frame: Frame) -> int:
    """Writes the frame's outputs. Each is tried, whatever became of the others.

    The enable line is turned off first. It is turned on last, and only if all else was written.
    """
    collect(state.scaling, frame)
    first_output = state.scaling.outputs[0]
    is_enabling = state.has_enable_line != 0 and first_output.raw != first_output.inverted
    first_line = 1 if is_enabling else 0
    status = 0
    for index in range(first_line, state.output_line_count):
        status = min(status, _write_line_if_changed(state, index))
    status = min(status, _filter_status(_write_analog_outputs(state), signals.axes[0]))
    if is_enabling and status == 0:
        return _write_line_if_changed(state, 0)
    return status


@helper
def _feed_watchdog_if_due(state: State) -> int:
    now = now_ns(state.pacer.clock)
    age_ns = now - state.last_feed_ns
    if age_ns >= state.watchdog_timeout_ns:
        return 0  # it has expired, which the next `read` reports
    if age_ns < state.watchdog_timeout_ns // FEEDS_PER_TIMEOUT:
        return 0
    state.last_feed_ns = now
    return min(call(state.control_watchdog, state.watchdog_task, _RESET_TIMER), 0)


# The port


@compiled
def wait(state: State, signals: AllSignals, frame: Frame) -> int:
    return _wait_for_tick(state, signals.axes[0], frame.axes[0])


@compiled
def read(state: State, signals: AllSignals, frame: Frame) -> int:
    """Reads the inputs, and reports a watchdog that has not been fed in time."""
    status = _read_inputs(state, signals, frame)
    if status == 0 and state.watchdog_task:
        age_ns = now_ns(state.pacer.clock) - state.last_feed_ns
        if age_ns >= state.watchdog_timeout_ns:
            return WATCHDOG_EXPIRED
    return status


@compiled
def write(state: State, signals: AllSignals, frame: Frame) -> int:
    """Writes the outputs, and feeds the watchdog only if that succeeds."""
    status = _write_outputs(state, signals, frame)
    if status == 0 and state.watchdog_task:
        return _feed_watchdog_if_due(state)
    return status


# Called from Python, before and after a run


@compiled
def store_feed_time(state: State) -> None:
    """Stores the present time, on the tick's clock, as that of the watchdog's last feed."""
    state.last_feed_ns = now_ns(state.pacer.clock)


@compiled
def wait_for_watchdog_expiry(state: State) -> None:
    margin_ns = state.watchdog_timeout_ns // _EXPIRY_MARGIN_DIVISOR
    deadline = now_ns(state.pacer.clock) + state.watchdog_timeout_ns + margin_ns
    sleep_until(state.pacer.clock, deadline)


@compiled
def write_analog_and_wait(state: State, signals: AllSignals, frame: Frame) -> int:
    """Writes the analogue outputs, and returns 0 only once their values are on the pins."""
    collect(state.scaling, frame)
    if not state.is_clocked:
        return min(_write_analog_outputs(state), 0)

    # Only one write fits between two edges, and the last tick has used this period's.
    status = _wait_for_edge(state, signals.axes[0])
    if status != 0:
        return status
    # Lateness counts as an error here, since the card may not have taken a late write.
    status = min(_write_analog_outputs(state), 0)
    if status != 0:
        return status
    return _wait_for_edge(state, signals.axes[0])  # the values leave on this edge


@compiled
def time_watchdog_feed(state: State, call_times: CallTimes) -> int:
    """Resets the watchdog's timer once, and stores the call's time as `call_times.writing`."""
    start_ns = now_ns(state.pacer.clock)
    status = call(state.control_watchdog, state.watchdog_task, _RESET_TIMER)
    call_times.writing = (now_ns(state.pacer.clock) - start_ns) * 1e-9
    return min(status, 0)


@compiled
def time_tick(state: State, signals: AllSignals, frame: Frame, call_times: CallTimes) -> int:
    """Makes and times the calls of the slowest tick, in which every line is written.

    If only the inputs are open, it writes nothing.
    """
    clock = state.pacer.clock
    status = _wait_for_tick(state, signals.axes[0], frame.axes[0])
    read_start_ns = now_ns(clock)
    if status == 0:
        status = _read_inputs(state, signals, frame)
    write_start_ns = now_ns(clock)
    if status == 0 and state.analog_output_task:
        for index in range(state.output_line_count):
            state.line_levels[index] = UNKNOWN_LEVEL
        status = _write_outputs(state, signals, frame)
    call_times.reading = (write_start_ns - read_start_ns) * 1e-9
    call_times.writing = (now_ns(clock) - write_start_ns) * 1e-9
    return status
