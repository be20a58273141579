"""Does the loop oscillate by itself?

A clamp in a user's kernel, in a block or in the amplifier can hold an unstable loop in a limit cycle that never
reaches `limits.output`. So this guard looks at the oscillation, and not at what bounds it. It follows the cycles
of the output, which a fast oscillation shows best, and of the error, which a slow one does. A cycle counts if

- it is large, and about as long as the one before: noise is not regular, and a sliding mode's chatter is small;
- it has not decayed: ringing does;
- no reference, disturbance or feed-forward of the run asks for it;
- it is not the answer to a periodic load, nor to the sensor's steps.
"""

import math
from typing import NamedTuple

from rtctl.contract import Record, Sample, compiled, helper
from rtctl.contract.sample import Alert, Trip
from rtctl.jit.compiler import side_path
from rtctl.realtime.cycles import Command, count_turns, passed_peak, take_width, widen
from rtctl.realtime.limits import Cycles, Guard, Limits, alert, impedance, trip
from rtctl.realtime.steps import Beat

# These are empirical: they leave the campaign's sound runs alone, with every shipped controller.
_LARGE_OUTPUT = 0.08  # of the output's range, from peak to peak
_VIOLENT_OUTPUT = 0.3  # likewise
_LEAST_FEEDBACK = 0.01  # likewise: with less, the axis is swinging freely
_LARGE_ERROR = 0.02  # of the travel, from peak to peak
_HUNTING = 4.5  # steps of the sensor, from peak to peak
_HYSTERESIS = 0.4  # of the last swing, so that noise on a large oscillation makes no further peaks
_REGULAR = 0.25  # of a period, by which the next may differ
_OVERDUE = 1.5  # periods, after which an oscillation is over
_SUSTAINED = 0.95  # of the swing before: ringing with a damping ratio above 0.8 % loses more
_DECAYED = 0.8  # of the largest swing so far
_FEWEST_CYCLES = 5.0
_CLAMPED = 0.1  # of a period, for which the control stays the same while the axis moves
_ASYMMETRY = 0.2  # of a period, by which its rising part may differ from half of it
_MOST_AMPLIFIED = (
    10.0  # no usable loop has a sensitivity above this, so a smaller command explains nothing
)
_MOST_AMPLIFIED_IF_CLAMPED = 4.0
_MOST_SLUGGISH = 4.0  # times the model's force for a motion
_LEAST_LOAD = (
    0.6  # of the output's swing. Against a load that share is 1/|T|, and a sound loop has |T| < 1.7
)


class Swings(NamedTuple):
    """From peak to peak, within one cycle."""

    output: float
    error: float
    speed: float
    smoothed_output: float
    load: float  # smoothed alike
    reference: float
    injected: float


@helper
def check_oscillation(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Runs once `sample.output` is this tick's."""
    guard.reference.value = sample.reference
    guard.injected.value = sample.disturbance + sample.added_feedforward
    count_turns(guard.reference, sample.dt)
    count_turns(guard.injected, sample.dt)
    _note_clamping(guard, sample)

    large_output = _LARGE_OUTPUT * (limits.output_max - limits.output_min)
    if _cycle_ends(guard.output_cycles, guard, sample, sample.output, large_output):
        _judge_cycle(limits, guard, sample, guard.output_cycles)
    if _cycle_ends(guard.error_cycles, guard, sample, sample.error, _LARGE_ERROR * limits.travel):
        _judge_cycle(limits, guard, sample, guard.error_cycles)
    guard.guard_oscillation = max(guard.output_cycles.frequency, guard.error_cycles.frequency)


@helper
def _note_clamping(guard: Guard, sample: Sample) -> None:
    """Keeps `guard.clamped`: the time for which the control has stayed the same, as of the axis's last move."""
    if sample.control != guard.control_before:
        guard.control_before = sample.control
        guard.control_unchanged = 0.0
        guard.clamped = 0.0
        return
    guard.control_unchanged += sample.dt
    if guard.unchanged == 0.0:
        guard.clamped = guard.control_unchanged


@helper
def _cycle_ends(cycles: Cycles, guard: Guard, sample: Sample, value: float, large: float) -> bool:
    """Whether `value` has just risen from a trough."""
    cycles.elapsed += sample.dt
    hysteresis = max(large, _HYSTERESIS * cycles.peaks.swing)
    if cycles.elapsed > _OVERDUE * cycles.period + sample.dt:
        hysteresis = large
        cycles.frequency = 0.0
    widen(cycles.output, sample.output)
    widen(cycles.error, sample.error)
    widen(cycles.speed, guard.speed.once)
    widen(cycles.smoothed_output, guard.output.thrice)
    widen(cycles.load, guard.guard_load)
    widen(cycles.reference, guard.reference.value)
    widen(cycles.injected, guard.injected.value)
    cycles.rising += sample.dt if cycles.peaks.rising else 0.0
    cycles.clamped = max(cycles.clamped, guard.clamped)
    return passed_peak(cycles.peaks, value, hysteresis) and cycles.peaks.rising != 0


@helper
def _take_swings(cycles: Cycles) -> Swings:
    return Swings(
        take_width(cycles.output),
        take_width(cycles.error),
        take_width(cycles.speed),
        take_width(cycles.smoothed_output),
        take_width(cycles.load),
        take_width(cycles.reference),
        take_width(cycles.injected),
    )


@side_path
def _judge_cycle(limits: Limits, guard: Guard, sample: Sample, cycles: Cycles) -> None:
    period = cycles.elapsed
    swings = _take_swings(cycles)
    clamped = cycles.clamped > _CLAMPED * period
    if _asked_for(guard, cycles, swings, clamped):
        cycles.disturbed = 1  # a step may cut into an oscillation, which goes on after it
    else:
        symmetric = abs(cycles.rising / period - 0.5) < _ASYMMETRY
        _count_cycle(cycles, sample, _made_by_the_loop(limits, swings, period, clamped, symmetric))
    cycles.period = period
    cycles.swing_before = cycles.peaks.swing
    cycles.elapsed = 0.0
    cycles.clamped = 0.0
    cycles.rising = 0.0

    # At the output's limit, the saturation guard has the first word.
    allowed = limits.oscillation + min(guard.guard_saturation, limits.oscillation)
    if cycles.count >= _FEWEST_CYCLES and cycles.duration >= allowed:
        if limits.oscillation_trips:
            trip(sample, Trip.OSCILLATION, cycles.count / cycles.duration)
        else:
            alert(guard, Alert.OSCILLATION)


@helper
def _count_cycle(cycles: Cycles, sample: Sample, made_by_the_loop: bool) -> None:
    swing = cycles.peaks.swing
    if cycles.disturbed:  # there is nothing yet to compare this one with
        cycles.disturbed = 0
        cycles.largest_swing = swing
        return
    usual_period = cycles.duration / cycles.count if cycles.count else cycles.period
    regular = abs(cycles.elapsed - usual_period) <= max(
        _REGULAR * cycles.elapsed, 1.5 * sample.period
    )
    if not made_by_the_loop or not regular or swing < _DECAYED * cycles.largest_swing:
        cycles.count = 0.0
        cycles.duration = 0.0
        cycles.frequency = 0.0
        cycles.largest_swing = swing
    elif swing >= _SUSTAINED * cycles.swing_before:
        cycles.count += 1.0
        cycles.duration += cycles.elapsed
        cycles.frequency = cycles.count / cycles.duration
        cycles.largest_swing = max(cycles.largest_swing, swing)


@helper
def _asked_for(guard: Guard, cycles: Cycles, swings: Swings, clamped: bool) -> bool:
    """Whether a command has turned during this cycle. It also begins the next cycle's record of them."""
    amplified = _MOST_AMPLIFIED_IF_CLAMPED if clamped else _MOST_AMPLIFIED
    reference_is_large = amplified * swings.reference >= swings.error
    injected_is_large = amplified * swings.injected >= swings.output
    by_reference = reference_is_large and guard.reference.turns != cycles.reference_turns
    by_injected = injected_is_large and guard.injected.turns != cycles.injected_turns
    by_others = (
        guard.other_turns != cycles.other_turns
    )  # in units of their own, so their size says nothing
    cycles.reference_turns = guard.reference.turns
    cycles.injected_turns = guard.injected.turns
    cycles.other_turns = guard.other_turns
    return by_reference or by_injected or by_others


@helper
def _made_by_the_loop(
    limits: Limits, swings: Swings, period: float, clamped: bool, symmetric: bool
) -> bool:
    share = swings.output / (limits.output_max - limits.output_min)
    violent = share >= _VIOLENT_OUTPUT
    hunting = swings.error < _HUNTING * limits.sensor_step
    if share < _LEAST_FEEDBACK or hunting:
        return False
    if limits.inertia == 0.0 or limits.unloaded:  # without a model, a load cannot be told
        return True
    held_still = swings.output > _MOST_SLUGGISH * impedance(limits, period) * _displacement(
        limits, swings, period
    )
    # What the model lacks looks like a load too. But a limit cycle needs a clamp, or else it grows,
    # and its two halves are alike, as those of the answer to repeated knocks are not.
    like_a_limit_cycle = symmetric and (clamped or violent)
    loaded = swings.load > _LEAST_LOAD * swings.smoothed_output and not like_a_limit_cycle
    return not held_still and not loaded


@helper
def _displacement(limits: Limits, swings: Swings, period: float) -> float:
    """Returns the position's swing, from that of the smoothed speed. A steady speed adds nothing to this."""
    omega = 2.0 * math.pi / period
    lagged = omega * limits.smoothing
    return swings.speed * math.sqrt(1.0 + lagged * lagged) / omega


class TurnCount(Record):
    """The turns of all the commands of a run: axes may be coupled, and a source block may feed any of them."""

    total: float


@compiled
def count_source(command: Command, count: TurnCount, beat: Beat) -> None:
    """For one output of a source block, which is in `command.value`. It runs when that block does."""
    before = command.turns
    count_turns(command, beat.dt)
    count.total += command.turns - before


@compiled
def share_turns(guard: Guard, count: TurnCount, unused: Sample) -> None:
    """Adds an axis's new turns to the count, and tells it those of all the others."""
    turns = guard.reference.turns + guard.injected.turns
    count.total += turns - guard.shared_turns
    guard.shared_turns = turns
    guard.other_turns = count.total - turns
