"""The run's course: sets the time, phase, reference and disturbance of each tick."""

from rtctl.contract import Phase, Record, Sample, helper, kernel
from rtctl.contract.sample import Request
from rtctl.kernels.controllers.hold_pid import follow_velocity
from rtctl.kernels.signals import Signal, evaluate

_SHORTEST_BRAKING = 0.005  # s
_SETTLING = 0.25  # of the park's time, after braking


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
    reference: Signal
    disturbance: Signal
    blend: int  # counts live changes of the two signals; each is blended in over `lift_ticks`
    old_reference: Signal
    old_disturbance: Signal


class Course(Record):
    origin: float  # where the approach or the park began
    velocity: float  # the carriage's, until the park begins
    previous: float
    park_tick: int = -1
    request: Request  # what cut the run short
    blend: int
    blend_tick: int


@helper
def smooth_step(share: float) -> tuple[float, float]:
    """The minimum-jerk path from 0 to 1, and its slope."""
    s = min(share, 1.0)
    return s * s * s * (10.0 + s * (6.0 * s - 15.0)), 30.0 * s * s * (1.0 - s) * (1.0 - s)


@helper
def _travel(sample: Sample, origin: float, target: float, elapsed: int, ticks: int) -> None:
    share, slope = smooth_step(elapsed / ticks)
    sample.reference = origin + (target - origin) * share
    sample.reference_rate = (target - origin) * slope / (ticks * sample.period)
    sample.disturbance = 0.0


@helper
def _park(schedule: Schedule, course: Course, sample: Sample, elapsed: int) -> None:
    """The way to the rest, from a point that begins at the axis's speed and brakes evenly."""
    speed = course.velocity
    braking = (schedule.braking_up if speed > 0.0 else schedule.braking_down) + 0.5 * abs(speed) / schedule.tau
    duration = _SHORTEST_BRAKING + (abs(speed) / braking if speed else 0.0)
    braked = min(1.0, elapsed * sample.period / duration)
    origin = course.origin + speed * duration * braked * (1.0 - 0.5 * braked)
    _travel(sample, origin, origin if schedule.anywhere else schedule.rest, elapsed, schedule.park_ticks)
    if schedule.anywhere:
        sample.reference_rate = speed * (1.0 - braked)
        settled = elapsed >= max(schedule.park_ticks, duration * schedule.rate + _SETTLING * schedule.park_ticks)
        sample.last = settled or elapsed >= schedule.longest_park_ticks
    else:
        sample.reference_rate += speed * (1.0 - braked) * (1.0 - smooth_step(elapsed / schedule.park_ticks)[0])
        sample.last = elapsed >= schedule.park_ticks


@helper
def _blend(schedule: Schedule, course: Course, sample: Sample) -> None:
    """A weighted mean of the old and the new signal, which stays inside any range that both do."""
    if course.blend != schedule.blend:
        course.blend, course.blend_tick = schedule.blend, sample.tick
    elapsed = sample.tick - course.blend_tick
    if elapsed < schedule.lift_ticks:
        share, slope = smooth_step(elapsed / schedule.lift_ticks)
        old, old_rate = evaluate(schedule.old_reference, sample.time)
        change = sample.reference - old
        sample.reference = old + share * change
        sample.reference_rate = old_rate + share * (sample.reference_rate - old_rate)
        sample.reference_rate += change * slope / (schedule.lift_ticks * sample.period)
        old = evaluate(schedule.old_disturbance, sample.time)[0]
        sample.disturbance = old + share * (sample.disturbance - old)


@kernel(Schedule, Course)
def step(schedule: Schedule, course: Course, sample: Sample) -> None:
    elapsed = sample.tick - schedule.approach_ticks
    sample.time = elapsed / schedule.rate
    if sample.tick == 0:
        course.origin = sample.position
    if course.park_tick < 0:
        follow_velocity(course, sample)
    if course.park_tick < 0 and (elapsed >= schedule.experiment_ticks or sample.request != Request.NONE):
        course.park_tick = sample.tick
        course.origin = sample.position
        if elapsed < schedule.experiment_ticks:
            course.request = sample.request

    if course.park_tick >= 0:
        sample.phase = Phase.PARK
        if schedule.park_ticks:
            _park(schedule, course, sample, sample.tick - course.park_tick)
        else:
            sample.reference_rate, sample.disturbance, sample.last = 0.0, 0.0, 1
        if sample.request == Request.ABORT:
            sample.last = 1
        else:
            sample.request = course.request
    elif elapsed < 0:
        sample.phase = Phase.APPROACH
        _travel(
            sample, course.origin, course.origin if schedule.stays else schedule.start, sample.tick, schedule.lift_ticks
        )
    else:
        sample.phase = Phase.EXPERIMENT
        sample.reference, sample.reference_rate = evaluate(schedule.reference, sample.time)
        sample.disturbance = evaluate(schedule.disturbance, sample.time)[0]
        if schedule.blend:
            _blend(schedule, course, sample)
        if schedule.stays:
            sample.reference = course.origin
