"""Does the reading answer the output as a plant near the model would?

Whatever part of the output neither accelerates the carriage nor overcomes its damping and its spring must be
carrying a load, or working against friction. A load is unknown but steady, so every tick narrows the range of loads
that explain all ticks so far. When none is left, the output has changed and the reading has not answered.
"""

import math

from rtctl.contract import Phase, Sample, helper, lag_weight
from rtctl.contract.sample import Alert, Trip
from rtctl.realtime.cycles import passed_peak, take_width, widen
from rtctl.realtime.limits import (
    Guard,
    Limits,
    Smoothed,
    alert,
    apparent_drag,
    elastic,
    on_its_stop,
    trip,
)
from rtctl.realtime.lost_motion import time_without_motion

_MOST_SLUGGISH = 3.0  # a plant near the model needs at most this many times its force for a motion
_SOFTEST, _STIFFEST = 0.5, 2.0  # its spring, as a multiple of the model's
_SPRING_ERROR = 0.42  # by which that may be off without a warning
_MOVING = 0.15  # of the friction, spent on damping
_SLOWING = 0.1  # of a load, spent on inertia
_RECENT = 4.0  # smoothing times
_CHANGING, _SURGE = 0.07, 0.4  # of the friction, within that time
_LOAD_DRIFT = 1 / 60  # of the friction, each second: a coil that warms, a cable that creeps
_SETTLING = 9.0  # smoothing times, until a step has passed the three lags
_JITTER_MEMORY = 0.05  # s
_RECOVERY = 4.0  # 1/s: how fast a jitter that stays becomes the new calm
_RECOVERY_ON_SPRING = (
    20.0  # 1/s: one jolt leaves it ringing, which must not pass for ever new loads
)
_JOLT = 10.0  # times the calm
_ON_TARGET = 0.2  # of the ticks, in which the error changes its sign
_FORGETTING = 0.1  # s of doubt that one sound second takes away
_ANCHOR_MEMORY = 0.5  # s: long beside a spring's ringing
_CLEAR_STROKE = 0.02  # of the travel: more than friction's own elasticity gives
_SLOW_STROKE = 8.0  # smoothing times: a faster cycle's friction is smoothed away
_STEADY = 0.98  # of the stroke before
_STROKE_MEMORY = 1.5  # s
_RINGING_PAUSE = 0.25  # s
_PAUSE_SHARE = 0.5
_STICTION = 3.0  # times the friction that was seen in motion
_TINY = 1e-30  # keeps the lags out of subnormal numbers, which are slow


@helper
def _smooth(signal: Smoothed, value: float, weight: float) -> None:
    signal.once += (value + _TINY - signal.once) * weight
    signal.twice += (signal.once - signal.twice) * weight
    signal.thrice += (signal.twice - signal.thrice) * weight


@helper
def check_response(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Runs while `sample.output` is still the previous tick's."""
    if sample.tick == 0:
        guard.previous = sample.position
    weight, per_smoothing = lag_weight(sample.dt, limits.smoothing), 1.0 / limits.smoothing
    _smooth(guard.output, sample.output, weight)
    _smooth(guard.speed, (sample.position - guard.previous) / sample.dt, weight)
    guard.previous = sample.position
    if limits.spring:
        _follow_spring(limits, guard, sample, weight)

    # Each term in volts.
    viscous = limits.drag * guard.speed.thrice
    inertial = limits.inertia * (guard.speed.twice - guard.speed.thrice) * per_smoothing
    on_its_way = limits.lags * (guard.output.twice - guard.output.thrice) * per_smoothing
    applied = guard.output.thrice - on_its_way - guard.elastic.thrice
    guard.guard_load = applied - viscous - inertial
    doubt = _friction(limits, guard, viscous) + abs(on_its_way)
    least = applied - doubt - _MOST_SLUGGISH * (max(viscous, 0.0) + max(inertial, 0.0))
    most = applied + doubt - _MOST_SLUGGISH * (min(viscous, 0.0) + min(inertial, 0.0))

    if limits.spring and limits.learns_response:
        stretch = guard.elastic.thrice - guard.anchor
        least -= max((_SOFTEST - 1.0) * stretch, (_STIFFEST - 1.0) * stretch)
        most -= min((_SOFTEST - 1.0) * stretch, (_STIFFEST - 1.0) * stretch)
        _learn_friction(limits, guard, sample)

    on_stop = on_its_stop(limits, sample)
    _note_signs_of_life(
        limits, guard, sample, on_stop or sample.tick * sample.period < limits.listening
    )
    answered = _answers_in_full(limits, guard, sample, applied)
    if not on_stop and (
        _stalled(limits, guard, sample) or _running_away(limits, guard, applied, inertial)
    ):
        guard.guard_response += sample.dt
    elif on_stop or _explained(limits, guard, sample, least, most, answered):
        guard.guard_response = max(0.0, guard.guard_response - _FORGETTING * sample.dt)
    if on_stop:
        guard.least_load, guard.most_load = -math.inf, math.inf
    if limits.learns_response:
        guard.guard_response = max(
            guard.guard_response, time_without_motion(limits, guard.following, sample)
        )
    if guard.guard_response >= limits.response:
        if limits.response_trips:
            trip(sample, Trip.NO_RESPONSE, guard.guard_response)
        else:
            alert(guard, Alert.NO_RESPONSE)


@helper
def _follow_spring(limits: Limits, guard: Guard, sample: Sample, weight: float) -> None:
    """What the model has wrong about the spring looks like a load that changes as the reading does, and only then.

    Such changes widen the range of loads for good. So that ringing does not, they are taken from a slow anchor, and
    the stretch beyond that anchor is allowed for in each tick alone.
    """
    force, smoothed = elastic(limits, sample.position), guard.elastic
    if sample.tick == 0:
        smoothed.once = smoothed.twice = smoothed.thrice = guard.anchor = force
    before = smoothed.thrice
    _smooth(smoothed, force, weight)
    change = smoothed.thrice - before
    if limits.learns_response:
        change = (smoothed.thrice + _TINY - guard.anchor) * min(
            1.0, sample.dt * (1.0 / _ANCHOR_MEMORY)
        )
        guard.anchor += change
    guard.least_load += min((_SOFTEST - 1.0) * change, (_STIFFEST - 1.0) * change)
    guard.most_load += max((_SOFTEST - 1.0) * change, (_STIFFEST - 1.0) * change)


@helper
def _friction(limits: Limits, guard: Guard, viscous: float) -> float:
    """The most that it may be. A carriage that has moved freely both ways is held to as little as half."""
    if viscous > _MOVING * limits.friction:
        guard.rising_load = max(guard.rising_load, guard.guard_load)
    elif viscous < -_MOVING * limits.friction:
        guard.sinking_load = min(guard.sinking_load, guard.guard_load)
    # Infinite until both are seen.
    friction = min(
        limits.friction, 0.5 * (limits.friction + abs(guard.rising_load - guard.sinking_load))
    )
    return min(friction, _friction_on_spring(limits, guard))


@helper
def _friction_on_spring(limits: Limits, guard: Guard) -> float:
    """A flexure has next to none, and that shows while it moves to and fro.

    Once it has long stopped, or while it sits on its reference, a load may change as much as on any axis.
    """
    strokes = guard.strokes
    recent = strokes.since_learnt < _STROKE_MEMORY + 2.0 * strokes.period
    if strokes.period == 0.0 or not recent or guard.crossings > _ON_TARGET:
        return math.inf
    return limits.least_friction + _STICTION * 0.5 * strokes.load_swing


@helper
def _learn_friction(limits: Limits, guard: Guard, sample: Sample) -> None:
    strokes = guard.strokes
    strokes.elapsed += sample.dt
    strokes.since_learnt += sample.dt
    widen(strokes.load, guard.guard_load)
    clear_stroke = _CLEAR_STROKE * limits.travel * limits.spring
    if (
        not passed_peak(strokes.peaks, guard.elastic.thrice, clear_stroke)
        or not strokes.peaks.rising
    ):
        return
    load_swing = take_width(strokes.load)
    slow = strokes.elapsed > _SLOW_STROKE * limits.smoothing
    steady = _STEADY * strokes.stroke < strokes.peaks.swing < strokes.stroke / _STEADY
    as_before = load_swing < 2.0 * _friction_on_spring(limits, guard)
    # Otherwise it is ringing down, perhaps after the very fault that is looked for.
    if slow and strokes.stroke > 0.0 and (steady or as_before):
        strokes.load_swing = max(strokes.load_swing, load_swing)
        strokes.period = strokes.elapsed
        strokes.since_learnt = 0.0
    strokes.stroke = strokes.peaks.swing + _TINY
    strokes.elapsed = 0.0


@helper
def _note_signs_of_life(limits: Limits, guard: Guard, sample: Sample, listening: bool) -> None:
    """A new load shows first in the reading, as a change of speed that stands out from noise, hum and drift.

    A stiff loop may hide even that in the noise. Then its output surges, and it goes on sitting on its reference.
    """
    crossed = 1.0 if sample.error * guard.error_before < 0.0 else _TINY
    guard.crossings += (crossed - guard.crossings) * min(1.0, sample.dt * (1.0 / _JITTER_MEMORY))
    guard.error_before = sample.error
    change = guard.speed.twice - guard.speed.thrice
    guard.since_jolt = (
        0.0 if change * change > _JOLT * _JOLT * guard.calm else guard.since_jolt + sample.dt
    )
    guard.jitter += (change * change + _TINY - guard.jitter) * min(
        1.0, sample.dt * (1.0 / _JITTER_MEMORY)
    )
    recovery = _RECOVERY_ON_SPRING if limits.spring and limits.learns_response else _RECOVERY
    guard.calm = (
        guard.jitter
        if listening
        else min(guard.jitter, guard.calm * (1.0 + recovery * sample.dt) + _TINY)
    )


@helper
def _answers_in_full(limits: Limits, guard: Guard, sample: Sample, applied: float) -> bool:
    """Whether the output is changing while the load is not: then the motion takes it up, whatever the load now is."""
    output_change, load_change = applied - guard.output_before, guard.guard_load - guard.load_before
    weight = min(1.0, sample.dt / (_RECENT * limits.smoothing))
    guard.output_before += (output_change + _TINY) * weight
    guard.load_before += (load_change + _TINY) * weight
    guard.since_surge = (
        0.0 if abs(output_change) > _SURGE * limits.friction else guard.since_surge + sample.dt
    )
    return abs(output_change) > _CHANGING * limits.friction and abs(load_change) < 0.5 * abs(
        output_change
    )


@helper
def _stalled(limits: Limits, guard: Guard, sample: Sample) -> bool:
    """At the limit, far above the weight, and still. A jam can get here so fast that it passes for a new load."""
    # On a spring, the feed-forward carries that too.
    weight = limits.hold if limits.spring else sample.feedforward - guard.added_feedforward
    most = 2.0 * limits.friction + (_STIFFEST - 1.0) * abs(guard.elastic.thrice)
    straining = guard.unsaturated == 0.0 and abs(guard.guard_load - weight) > most
    still = abs(apparent_drag(limits) * guard.speed.thrice) < _MOVING * limits.friction
    return straining and sample.output != limits.safe_output and still


@helper
def _running_away(limits: Limits, guard: Guard, applied: float, inertial: float) -> bool:
    """Moving against the output without slowing down, as if under a load that no output could hold.

    Behind a reversed sensor that load is steady, and an axis without stops would go on for ever.
    """
    load, way = guard.guard_load - limits.hold, math.copysign(1.0, applied - limits.hold)
    against = way * load > limits.overpowering + limits.friction and way * guard.speed.thrice < 0.0
    return against and way * inertial < _SLOWING * way * load


@helper
def _explained(
    limits: Limits, guard: Guard, sample: Sample, least: float, most: float, answered: bool
) -> bool:
    """Whether a load between `least` and `most` fits the ticks before. If not, the doubt grows."""
    guard.since_unexplained += sample.dt
    if guard.relearning > 0.0:
        guard.relearning -= sample.dt
        guard.least_load, guard.most_load = least, most
        return True
    drift = _LOAD_DRIFT * limits.friction * sample.dt
    if least <= guard.most_load and most >= guard.least_load:
        guard.least_load = max(guard.least_load - drift, least)
        guard.most_load = min(guard.most_load + drift, most)
        return True

    settling = _SETTLING * limits.smoothing
    forwards = guard.speed.thrice if least > guard.most_load else -guard.speed.thrice
    on_target = guard.crossings > _ON_TARGET and abs(sample.control) >= 0.5 * abs(
        sample.disturbance
    )
    if (
        guard.since_jolt < settling
        or answered
        or (on_target and guard.since_surge < 2.0 * settling)
    ):
        guard.relearning = settling
    elif (
        forwards > 4.0 * math.sqrt(guard.jitter)
        or apparent_drag(limits) * forwards > _MOVING * limits.friction
    ):
        # It answers, but too little. Once, that is a load which came unnoticed; again and again, it is not.
        guard.relearning = settling
        guard.guard_response += min(settling, 0.3 * limits.response)
    else:
        guard.guard_response += sample.dt
        # A ringing spring shows the fault only as it swings through its middle, so the pauses count in part.
        if limits.spring and limits.learns_response and guard.since_unexplained < _RINGING_PAUSE:
            guard.guard_response += _PAUSE_SHARE * (guard.since_unexplained - sample.dt)
        guard.since_unexplained = 0.0
    return False


@helper
def check_weight(limits: Limits, guard: Guard, sample: Sample) -> None:
    """At rest before the experiment, the load is the weight. If it is not, a gain, the mass or the spring is wrong."""
    settling = sample.phase == Phase.APPROACH and sample.reference_rate == 0.0 and sample.tick > 0
    beginning = sample.phase == Phase.EXPERIMENT and sample.time < sample.dt
    allowed = limits.weight_error + _SPRING_ERROR * abs(guard.elastic.thrice)
    if (settling or beginning) and abs(guard.guard_load - limits.hold) > allowed:
        alert(guard, Alert.WEIGHT)
