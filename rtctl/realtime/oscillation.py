"""The oscillation guard: it detects a loop that oscillates by itself.

A clamp in a user's kernel, in a block or in the amplifier can hold an unstable loop in a limit
cycle that never reaches `limits.output`. So this guard looks at the oscillation, and not at what
bounds it. It tracks the cycles of the output, which show a fast oscillation best, and those of the
error, which show a slow one. With U a signal's swing from peak to peak, and T a cycle's length, a
cycle counts if all of these hold:

- It is large, which a sliding mode's chatter is not: U exceeds the peak detector's hysteresis.
- It is regular, which noise is not: |T - mean T| <= `_PERIOD_TOLERANCE` T.
- It is sustained, which a decaying transient is not: U >= `_SUSTAINED_SWING` times the U before.
- No reference, disturbance or feed-forward of the run explains it: see `_is_commanded`.
- No periodic load explains it, nor the sensor's resolution: see `_is_self_excited`.

The guard trips, or warns, once `_MIN_CYCLES` such cycles in a series have lasted for
`limits.oscillation`. It also does so between a reference's steps, and beside a command that is
slower or much smaller.

It misses an oscillation that is small, or that looks like what the run asks for. It takes for an
oscillation a wave that a controller makes itself or reads from an input channel, and a relay
controller that switches a large output.
"""

import math
from typing import NamedTuple

from rtctl.contract import Record, Sample, compiled, helper
from rtctl.contract.sample import Alert, Trip
from rtctl.jit.compiler import cold_helper
from rtctl.realtime.cycles import (
    PERIOD_TOLERANCE_TICKS,
    Command,
    count_turns,
    detect_peak,
    take_width,
    widen,
)
from rtctl.realtime.limits import CycleTracker, Guard, Limits, alert, impedance, trip
from rtctl.realtime.steps import BlockClock

# All these values are empirical: with every shipped controller, they leave alone the sound runs
# of the `campaign` benchmark.

# Swings, from peak to peak.
_LARGE_OUTPUT = 0.08  # of the output's range
_VIOLENT_OUTPUT = 0.3  # of the output's range
_MIN_FEEDBACK = 0.01  # of the output's range: with less, the axis is swinging freely
_LARGE_ERROR = 0.02  # of the travel
_HUNTING_COUNTS = 4.5  # of the sensor: a smaller error is hunting between its counts
_HYSTERESIS = 0.4  # of the last swing, so that noise on a large oscillation makes no further peaks
_SUSTAINED_SWING = 0.95  # of the previous one: a mode with a damping ratio over 0.8 % loses more
_DECAYED_SWING = 0.8  # of the largest in the series: a smaller one ends the series

# Times, in periods of the oscillation.
_PERIOD_TOLERANCE = 0.25  # by which the next period may differ
_OVERDUE_PERIODS = 1.5  # without a trough, after which the oscillation is over
_MIN_CYCLES = 5.0
_CLAMPED_FRACTION = 0.1  # for which a clamped control stays the same while the axis moves
_MAX_ASYMMETRY = 0.2  # by which the rising part may differ from half a period

# No usable loop has a higher sensitivity, so a command smaller by this factor explains nothing.
_MAX_SENSITIVITY = 10.0
_MAX_SENSITIVITY_IF_CLAMPED = 4.0
_MAX_FORCE_FACTOR = 4.0  # times the model's force for a motion: more means that something holds it
# Of the output's swing. Against a load, that fraction is 1/|T| for the complementary sensitivity
# T, and a sound loop has |T| < 1.7.
_MIN_LOAD_FRACTION = 0.6


class Swings(NamedTuple):
    """Peak-to-peak amplitudes within one cycle."""

    output: float  # V
    error: float  # m
    speed: float  # m/s, after one lag
    smoothed_output: float  # V, after three lags
    load: float  # V, after three lags
    reference: float  # m
    injected: float  # V: the disturbance plus the added feed-forward


@helper
def check_oscillation(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Runs the guard for one tick, once `sample.output` is this tick's."""
    guard.reference.value = sample.reference
    guard.injected.value = sample.disturbance + sample.added_feedforward
    count_turns(guard.reference, sample.dt)
    count_turns(guard.injected, sample.dt)
    _track_clamping(guard, sample)

    large_output = _LARGE_OUTPUT * (limits.output_max - limits.output_min)
    if _track_cycle(guard.output_cycles, guard, sample, sample.output, large_output):
        _judge_cycle(limits, guard, sample, guard.output_cycles)
    large_error = _LARGE_ERROR * limits.travel
    if _track_cycle(guard.error_cycles, guard, sample, sample.error, large_error):
        _judge_cycle(limits, guard, sample, guard.error_cycles)
    guard.guard_oscillation = max(guard.output_cycles.frequency, guard.error_cycles.frequency)


@helper
def _track_clamping(guard: Guard, sample: Sample) -> None:
    """Times a control that stays the same while the reading changes: the sign of a clamp."""
    if sample.control != guard.previous_control:
        guard.previous_control = sample.control
        guard.control_unchanged_time = 0.0
        guard.clamped_time = 0.0
        return
    guard.control_unchanged_time += sample.dt
    if guard.unchanged_time == 0.0:
        guard.clamped_time = guard.control_unchanged_time


@helper
def _track_cycle(
    cycles: CycleTracker, guard: Guard, sample: Sample, value: float, min_swing: float
) -> bool:
    """Adds this tick to the present cycle. Returns whether `value` has just left a trough."""
    cycles.elapsed += sample.dt
    hysteresis = max(min_swing, _HYSTERESIS * cycles.peaks.swing)
    if cycles.elapsed > _OVERDUE_PERIODS * cycles.period + sample.dt:
        hysteresis = min_swing
        cycles.frequency = 0.0
    widen(cycles.output, sample.output)
    widen(cycles.error, sample.error)
    widen(cycles.speed, guard.speed.once)
    widen(cycles.smoothed_output, guard.output.thrice)
    widen(cycles.load, guard.guard_load)
    widen(cycles.reference, guard.reference.value)
    widen(cycles.injected, guard.injected.value)
    cycles.rising_time += sample.dt if cycles.peaks.rising else 0.0
    cycles.clamped_time = max(cycles.clamped_time, guard.clamped_time)
    return detect_peak(cycles.peaks, value, hysteresis) and cycles.peaks.rising != 0


@helper
def _take_swings(cycles: CycleTracker) -> Swings:
    """Returns the swings of the cycle that has ended, and empties the ranges for the next."""
    return Swings(
        output=take_width(cycles.output),
        error=take_width(cycles.error),
        speed=take_width(cycles.speed),
        smoothed_output=take_width(cycles.smoothed_output),
        load=take_width(cycles.load),
        reference=take_width(cycles.reference),
        injected=take_width(cycles.injected),
    )


@cold_helper
def _judge_cycle(limits: Limits, guard: Guard, sample: Sample, cycles: CycleTracker) -> None:
    """Judges the cycle that has just ended, begins the next, and trips or warns if it is time."""
    period = cycles.elapsed
    swings = _take_swings(cycles)
    is_clamped = cycles.clamped_time > _CLAMPED_FRACTION * period
    if _is_commanded(guard, cycles, swings, is_clamped):
        # The series is kept: a step may cut into an oscillation that goes on after it.
        cycles.was_commanded = 1
    else:
        is_symmetric = abs(cycles.rising_time / period - 0.5) < _MAX_ASYMMETRY
        is_self_excited = _is_self_excited(limits, swings, period, is_clamped, is_symmetric)
        _count_cycle(cycles, sample, is_self_excited)

    cycles.period = period
    cycles.previous_swing = cycles.peaks.swing
    cycles.elapsed = 0.0
    cycles.clamped_time = 0.0
    cycles.rising_time = 0.0
    cycles.reference_turns = guard.reference.turns
    cycles.injected_turns = guard.injected.turns
    cycles.other_turns = guard.other_turns

    # An output at its limit gets up to twice the time, so that the saturation guard trips first.
    allowed_time = limits.oscillation + min(guard.guard_saturation, limits.oscillation)
    if cycles.count >= _MIN_CYCLES and cycles.duration >= allowed_time:
        if limits.oscillation_trips:
            trip(sample, Trip.OSCILLATION, cycles.count / cycles.duration)
        else:
            alert(guard, Alert.OSCILLATION)


@helper
def _count_cycle(cycles: CycleTracker, sample: Sample, is_self_excited: bool) -> None:
    """Adds the cycle to the series, or ends the series. A slightly decayed cycle does neither."""
    swing = cycles.peaks.swing
    if cycles.was_commanded:  # there is nothing yet to compare this cycle with
        cycles.was_commanded = 0
        cycles.largest_swing = swing
        return
    mean_period = cycles.period
    if cycles.count:
        mean_period = cycles.duration / cycles.count
    tolerance = max(_PERIOD_TOLERANCE * cycles.elapsed, PERIOD_TOLERANCE_TICKS * sample.period)
    is_regular = abs(cycles.elapsed - mean_period) <= tolerance
    if not is_self_excited or not is_regular or swing < _DECAYED_SWING * cycles.largest_swing:
        cycles.count = 0.0
        cycles.duration = 0.0
        cycles.frequency = 0.0
        cycles.largest_swing = swing
    elif swing >= _SUSTAINED_SWING * cycles.previous_swing:
        cycles.count += 1.0
        cycles.duration += cycles.elapsed
        cycles.frequency = cycles.count / cycles.duration
        cycles.largest_swing = max(cycles.largest_swing, swing)


@helper
def _is_commanded(guard: Guard, cycles: CycleTracker, swings: Swings, is_clamped: bool) -> bool:
    """Returns whether a command that is large enough to explain the cycle has turned during it."""
    sensitivity = _MAX_SENSITIVITY
    if is_clamped:
        sensitivity = _MAX_SENSITIVITY_IF_CLAMPED
    reference_is_large = sensitivity * swings.reference >= swings.error
    injected_is_large = sensitivity * swings.injected >= swings.output
    by_reference = reference_is_large and guard.reference.turns != cycles.reference_turns
    by_injected = injected_is_large and guard.injected.turns != cycles.injected_turns
    # The other axes' commands and the source blocks have other units, so any size counts.
    by_others = guard.other_turns != cycles.other_turns
    return by_reference or by_injected or by_others


@helper
def _is_self_excited(
    limits: Limits, swings: Swings, period: float, is_clamped: bool, is_symmetric: bool
) -> bool:
    """Returns whether the loop itself made a cycle that no command explains.

    It did not if the axis swings freely, hunts over a few counts of its sensor, is held still, or
    is rejecting a periodic load. Telling the last two needs the axis's model.
    """
    output_fraction = swings.output / (limits.output_max - limits.output_min)
    is_hunting = swings.error < _HUNTING_COUNTS * limits.sensor_step
    if output_fraction < _MIN_FEEDBACK or is_hunting:
        return False
    has_no_model = limits.inertia == 0.0
    if has_no_model or limits.unloaded:
        return True

    motion = _position_swing(limits, swings, period)
    is_held_still = swings.output > _MAX_FORCE_FACTOR * impedance(limits, period) * motion
    # Unmodelled dynamics look like a load too. But a limit cycle needs a clamp, or else it grows.
    # And its two halves are alike, unlike those of the response to repeated disturbance pulses.
    is_violent = output_fraction >= _VIOLENT_OUTPUT
    is_like_limit_cycle = is_symmetric and (is_clamped or is_violent)
    load_explains_output = swings.load > _MIN_LOAD_FRACTION * swings.smoothed_output
    is_rejecting_load = load_explains_output and not is_like_limit_cycle
    return not is_held_still and not is_rejecting_load


@helper
def _position_swing(limits: Limits, swings: Swings, period: float) -> float:
    """Returns the position's swing in m, as |smoothing jω + 1| / ω times the smoothed speed's.

    Unlike the position's own range, this does not grow with a steady speed.
    """
    omega = 2.0 * math.pi / period
    omega_lag = omega * limits.smoothing
    return swings.speed * math.sqrt(1.0 + omega_lag * omega_lag) / omega


class TurnCount(Record):
    """The turns of all commands of a run. Axes may be coupled, and a source block may feed any."""

    total: float


@compiled
def count_source_turns(command: Command, count: TurnCount, beat: BlockClock) -> None:
    """Counts the turns of a source block's output, which is in `command.value`, as it runs."""
    previous_turns = command.turns
    count_turns(command, beat.dt)
    count.total += command.turns - previous_turns


@compiled
def share_turns(guard: Guard, count: TurnCount, unused: Sample) -> None:
    """Adds an axis's new turns to the run's count, and tells the axis those of all the others."""
    turns = guard.reference.turns + guard.injected.turns
    count.total += turns - guard.shared_turns
    guard.shared_turns = turns
    guard.other_turns = count.total - turns
