"""The run's course: sets the time, phase, reference, disturbance and added feed-forward of each tick."""

from typing import Annotated, cast

import numpy as np

from rtctl.contract import Array, Phase, Record, Sample, helper, kernel, sign
from rtctl.contract.sample import Request
from rtctl.jit.compiler import side_path
from rtctl.kernels.controllers.hold_pid import follow_velocity
from rtctl.kernels.signals.evaluation import evaluate
from rtctl.kernels.signals.records import Motion, Signal, Source

_SHORTEST_BRAKING = 0.005  # s
_SETTLING = 0.25  # of the park's time, after braking
_SAME = 1e-12  # of a signal's value or rate
PARTS = ("reference", "disturbance", "feedforward")
# As plain integers, each would get its own compiled copy of every helper that takes it.
_REFERENCE, _DISTURBANCE, _FEEDFORWARD = cast(list[int], np.arange(_PARTS := len(PARTS)))


class InverseModel(Record):
    """The output that each unit of a motion takes."""

    inertia: float
    drag: float
    spring: float
    relaxed: (
        float  # the position at which the spring takes none that the hold PID has not found already
    )
    friction: float


class Schedule(Record):
    rate: float
    lift_ticks: int
    approach_ticks: int  # lifting, then settling
    experiment_ticks: int
    park_ticks: int  # 0 without a transfer
    longest_park_ticks: int  # braking a motor may take longer
    start: float  # where the approach ends
    stays: int  # or else the reference is where the axis was found
    rest: float  # where the park ends
    anywhere: int  # or else it ends where it has come to a standstill
    braking_up: float  # m/s²: how hard the output can brake a carriage that is rising, and one that is sinking
    braking_down: float
    tau: float  # the damping brakes it too
    model: InverseModel
    blend: int  # counts live changes of the signals; each is blended in over `lift_ticks`
    sources: Annotated[list[Source], Array(_PARTS)]  # in the order of PARTS
    before: Annotated[list[Signal], Array(_PARTS)]  # as they were before the last change


class Playing(Record):
    """Where one signal has got to."""

    model: float  # the share of the model's feed-forward
    restarts: int
    origin: float  # the time at which it began
    old_origin: float
    blending: int


class Course(Record):
    origin: float  # where the approach or the park began
    velocity: float  # the carriage's, until the park begins
    previous: float
    park_tick: int = -1
    request: Request  # what cut the run short
    blend: int
    blend_tick: int
    playing: Annotated[list[Playing], Array(_PARTS)]


@helper
def smooth_step(elapsed: int, ticks: int, period: float) -> Motion:
    """The minimum-jerk path from 0 to 1. Its rate is per `ticks`, and its acceleration per second squared."""
    s, time = min(elapsed / ticks, 1.0), ticks * period
    bend = 60.0 * s * (1.0 - s) * (1.0 - 2.0 * s)
    return (
        s * s * s * (10.0 + s * (6.0 * s - 15.0)),
        30.0 * s * s * (1.0 - s) * (1.0 - s),
        bend / (time * time),
    )


@helper
def _travel(sample: Sample, origin: float, target: float, elapsed: int, ticks: int) -> None:
    share, slope, bend = smooth_step(elapsed, ticks, sample.period)
    sample.reference = origin + (target - origin) * share
    sample.reference_rate = (target - origin) * slope / (ticks * sample.period)
    sample.reference_acceleration = (target - origin) * bend


@helper
def _park(schedule: Schedule, course: Course, sample: Sample, elapsed: int) -> None:
    """The way to the rest, from a point that begins at the axis's speed and brakes evenly."""
    speed = course.velocity
    braking = (schedule.braking_up if speed > 0.0 else schedule.braking_down) + 0.5 * abs(
        speed
    ) / schedule.tau
    duration = _SHORTEST_BRAKING + (abs(speed) / braking if speed else 0.0)
    braked = min(1.0, elapsed * sample.period / duration)
    origin = course.origin + speed * duration * braked * (1.0 - 0.5 * braked)
    _travel(
        sample, origin, origin if schedule.anywhere else schedule.rest, elapsed, schedule.park_ticks
    )
    slowing = speed / duration if braked < 1.0 else 0.0
    if schedule.anywhere:
        sample.reference_rate, sample.reference_acceleration = speed * (1.0 - braked), -slowing
        settled = elapsed >= max(
            schedule.park_ticks, duration * schedule.rate + _SETTLING * schedule.park_ticks
        )
        sample.last = settled or elapsed >= schedule.longest_park_ticks
    else:
        share, slope, _ = smooth_step(elapsed, schedule.park_ticks, sample.period)
        sample.reference_rate += speed * (1.0 - braked) * (1.0 - share)
        homing = slope / (schedule.park_ticks * sample.period)
        sample.reference_acceleration -= (
            slowing * (1.0 - share) + 2.0 * speed * (1.0 - braked) * homing
        )
        sample.last = elapsed >= schedule.park_ticks


@side_path
def _blended(
    schedule: Schedule, course: Course, part: int, sample: Sample, restarted: bool
) -> Motion:
    """A weighted mean of the old and the new signal, which stays inside any range that both do."""
    now, before, source = course.playing[part], schedule.before[part], schedule.sources[part]
    new, new_rate, new_acceleration = evaluate(source.signal, source, sample.time - now.origin)
    old, old_rate, old_acceleration = evaluate(before, source, sample.time - now.old_origin)
    change, rate_change, elapsed = new - old, new_rate - old_rate, sample.tick - course.blend_tick
    # What begins just where the old signal is needs no blending, which would only spoil its start.
    seamless = (
        restarted
        and abs(change) <= _SAME
        and abs(rate_change) <= _SAME
        and now.model == before.model
    )
    if seamless or elapsed >= schedule.lift_ticks:
        now.blending = 0
        return new, new_rate, new_acceleration
    share, slope, bend = smooth_step(elapsed, schedule.lift_ticks, sample.period)
    pace = slope / (schedule.lift_ticks * sample.period)
    now.model = before.model + share * (now.model - before.model)
    acceleration = old_acceleration + share * (new_acceleration - old_acceleration)
    acceleration += 2.0 * rate_change * pace + change * bend
    return old + share * change, old_rate + share * rate_change + change * pace, acceleration


@helper
def _play(schedule: Schedule, course: Course, part: int, sample: Sample) -> Motion:
    now, source = course.playing[part], schedule.sources[part]
    restarted = now.restarts != source.signal.restarts
    if course.blend != schedule.blend:
        now.old_origin, now.blending, course.blend_tick = now.origin, 1, sample.tick
    if restarted:
        now.restarts, now.origin = source.signal.restarts, sample.time
    now.model = source.signal.model
    if now.blending and schedule.blend:
        return _blended(schedule, course, part, sample, restarted)
    return evaluate(source.signal, source, sample.time - now.origin)


@helper
def _experiment(schedule: Schedule, course: Course, sample: Sample) -> None:
    value, rate, acceleration = _play(schedule, course, _REFERENCE, sample)
    sample.reference = course.origin if schedule.stays else value
    sample.reference_rate, sample.reference_acceleration = rate, acceleration
    sample.disturbance = _play(schedule, course, _DISTURBANCE, sample)[0]
    sample.added_feedforward = _play(schedule, course, _FEEDFORWARD, sample)[0]
    course.blend = schedule.blend
    share, model = course.playing[_FEEDFORWARD].model, schedule.model
    if share and not schedule.stays:
        moving = model.inertia * acceleration + model.drag * rate
        sliding = sign(rate) if abs(rate) > schedule.sources[_REFERENCE].signal.creep else 0.0
        steady = model.spring * (value - model.relaxed) + model.friction * sliding
        sample.added_feedforward += share * (moving + steady)


@kernel(Schedule, Course)
def step(schedule: Schedule, course: Course, sample: Sample) -> None:
    elapsed = sample.tick - schedule.approach_ticks
    sample.time = elapsed / schedule.rate
    if sample.tick == 0:
        course.origin = sample.position
    if course.park_tick < 0:
        follow_velocity(course, sample)
    if course.park_tick < 0 and (
        elapsed >= schedule.experiment_ticks or sample.request != Request.NONE
    ):
        course.park_tick = sample.tick
        course.origin = sample.position
        if elapsed < schedule.experiment_ticks:
            course.request = sample.request

    if course.park_tick >= 0:
        sample.phase, sample.disturbance, sample.added_feedforward = Phase.PARK, 0.0, 0.0
        if schedule.park_ticks:
            _park(schedule, course, sample, sample.tick - course.park_tick)
        else:
            sample.reference_rate, sample.reference_acceleration, sample.last = 0.0, 0.0, 1
        if sample.request == Request.ABORT:
            sample.last = 1
        else:
            sample.request = course.request
    elif elapsed < 0:
        sample.phase = Phase.APPROACH
        _travel(
            sample,
            course.origin,
            course.origin if schedule.stays else schedule.start,
            sample.tick,
            schedule.lift_ticks,
        )
    else:
        sample.phase = Phase.EXPERIMENT
        _experiment(schedule, course, sample)
