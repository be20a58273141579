"""Protection inside the tick. docs/safety.md says what each guard is for."""

import math

from rtctl.contract import Phase, Sample, clamp, helper
from rtctl.contract.sample import Alert, Request, Trip
from rtctl.realtime.limits import Guard, Limits, alert, apparent_drag, elastic, on_its_stop, trip

_MISSED_MEMORY = 1.0  # s over which the share of missed slots is taken
_QUIET_TICKS = 10  # a sensor whose noise spans a few steps never repeats itself this often
_ROUNDING = 2.5  # steps: rounding alone makes two changes in a row differ by at most 2
_ROUGH_MEMORY = 32.0  # changes of the reading
_NOISY = 0.3  # the share of rough changes that noise of about one step gives
_SLACK_MEMORY = 0.15  # s
_TRAILING = 0.25  # s by which a motor that is braked, and has nothing to hit, may be off its path
OSCILLATION = 0.1  # s: an output that is back at its limit this soon has not left it
_STRONG = 0.15  # of the output's range
_BEHIND = 0.1  # likewise
_FORGETTING = 0.25  # s of saturation that one second off the limit takes away


@helper
def check_timing(limits: Limits, guard: Guard, sample: Sample) -> None:
    gap = sample.dt - sample.period
    if gap > limits.longest_gap:
        trip(sample, Trip.OVERRUN_GAP, gap)
    guard.missed += (gap - guard.missed * min(sample.dt, _MISSED_MEMORY)) / _MISSED_MEMORY
    if guard.missed > limits.missed_share:
        trip(sample, Trip.OVERRUN_SHARE, guard.missed)
    if guard.missed < 1e-12:  # subnormal numbers are slow
        guard.missed = 0.0


@helper
def _may_stand_still(limits: Limits, guard: Guard, sample: Sample) -> bool:
    """A reading without noise does so on a stop, and while friction holds the axis."""
    if on_its_stop(limits, sample) and (limits.dead_band > 0.0 or limits.quantised != 0):
        return True
    dead_band = 2.0 * limits.friction if guard.quiet else limits.dead_band
    # What rests off its stops has often just been braked, so the output has changed, but only back to nothing.
    holding = limits.hold + elastic(limits, sample.position)
    unforced = limits.stop_side == 0 and abs(sample.output - holding) < dead_band
    return unforced or abs(sample.output - guard.output_then) < dead_band


@helper
def _learn_quietness(limits: Limits, guard: Guard, change: float) -> None:
    """A sensor that stood still and moves on is quiet. But if it was noisy just before, it only dropped out."""
    if guard.repeats >= _QUIET_TICKS and guard.rough < _NOISY:
        guard.quiet = 1.0
    rough = (
        1.0 if abs(change - guard.last_change) > _ROUNDING * limits.sensor_step else 1e-12
    )  # never subnormal
    guard.rough += (rough - guard.rough) * (1.0 / _ROUGH_MEMORY)
    guard.last_change = change


@helper
def check_reading(limits: Limits, guard: Guard, sample: Sample) -> None:
    y = sample.position
    if sample.driver_status != 0:
        trip(sample, Trip.DRIVER_READ, float(sample.driver_status))
    elif not math.isfinite(y):
        trip(sample, Trip.READING_NOT_FINITE, y)
    elif not limits.reading_min <= y <= limits.reading_max:
        trip(sample, Trip.READING_OUT_OF_RANGE, y)
    elif sample.tick == 0:
        if not limits.start_min <= y <= limits.start_max:
            trip(sample, Trip.START_POSITION, y)
    elif y == guard.reading:
        guard.unchanged += sample.dt
        guard.repeats += 1.0
        # In periods: one chance repeat after a stall is no long standstill.
        guard.driven = (
            0.0 if _may_stand_still(limits, guard, sample) else guard.driven + sample.period
        )
        if (
            guard.driven > 0.0
            and (guard.driven if limits.frozen_once_driven else guard.unchanged) >= limits.frozen
        ):
            trip(sample, Trip.READING_FROZEN, guard.unchanged)
        return
    elif abs(y - guard.reading) > limits.jump + limits.speed * (
        sample.dt + min(guard.unchanged, limits.frozen)
    ):
        trip(sample, Trip.READING_JUMPED, y - guard.reading)
    if limits.quantised:
        _learn_quietness(limits, guard, y - guard.reading)
    guard.reading = y
    guard.unchanged = guard.repeats = guard.driven = 0.0
    guard.output_then = sample.output


@helper
def check_position(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Approach and park begin or end outside the window, so they must follow their path instead."""
    guard.slack = (
        guard.slack * (1.0 - min(1.0, sample.dt * (1.0 / _SLACK_MEMORY)))
        if guard.slack > 1e-12
        else 0.0
    )
    if sample.phase == Phase.PARK and limits.stop_side == 0 and limits.position_max == math.inf:
        guard.slack = max(guard.slack, _TRAILING * abs(sample.reference_rate))
    if sample.phase == Phase.EXPERIMENT:
        # The faster the carriage has been, or is about to be, the less the park knows of its speed and its load.
        push = abs(sample.output - guard.guard_load - guard.elastic.thrice)
        pushed = limits.coasting * push / apparent_drag(limits) if limits.coasting else 0.0
        guard.slack = max(guard.slack, limits.coasting * abs(guard.speed.once), 0.5 * pushed)
        if not limits.position_min <= sample.position <= limits.position_max:
            trip(sample, Trip.POSITION_WINDOW, sample.position)
    elif abs(sample.error) > limits.following_error + guard.slack and not limits.idle:
        trip(sample, Trip.FOLLOWING_ERROR, sample.error)
    elif sample.last and sample.reference_rate != 0.0 and sample.request != Request.ABORT:
        alert(guard, Alert.STILL_MOVING)


@helper
def find_headroom(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Tells the controllers where they will saturate, for anti-windup. The clamp outranks the slew limit."""
    guard.floor, guard.ceiling = limits.output_min, limits.output_max
    if sample.phase == Phase.EXPERIMENT:
        guard.catching = limits.catch
    elif limits.idle:
        guard.floor = guard.ceiling = limits.safe_output
    elif guard.catching > 0.0 and limits.catch > 0.0:
        guard.catching -= sample.dt
        guard.extra_load = abs(guard.guard_load - limits.hold)
    else:
        most = limits.transfer_output + (guard.extra_load if limits.catch > 0.0 else 0.0)
        guard.floor = clamp(-most, limits.output_min, limits.output_max)
        guard.ceiling = clamp(most, limits.output_min, limits.output_max)
    guard.lowest, guard.highest = guard.floor, guard.ceiling
    if limits.slew < math.inf:
        guard.lowest = clamp(sample.output - limits.slew * sample.dt, guard.floor, guard.ceiling)
        guard.highest = clamp(sample.output + limits.slew * sample.dt, guard.floor, guard.ceiling)
    sample.control_min = guard.lowest - sample.feedforward - sample.disturbance
    sample.control_max = guard.highest - sample.feedforward - sample.disturbance


@helper
def limit_output(limits: Limits, guard: Guard, sample: Sample, wanted: float) -> None:
    # The previous output is what has been heating the coil, also across a gap.
    current = (
        sample.output - (limits.back_emf * guard.speed.once if limits.back_emf else 0.0)
    ) * limits.conductance
    guard.coil_heat += (current * current - guard.coil_heat) * min(
        1.0, sample.dt * limits.cooling_rate
    )
    if guard.coil_heat > limits.coil_current * limits.coil_current:
        trip(sample, Trip.COIL_HEATING, math.sqrt(guard.coil_heat))
    if not math.isfinite(wanted):
        trip(sample, Trip.CONTROL_NOT_FINITE, wanted)
    sample.output = clamp(wanted, guard.lowest, guard.highest)


@helper
def _saturated(limits: Limits, guard: Guard, sample: Sample, wanted: float) -> bool:
    clamped = not guard.floor < sample.output < guard.ceiling
    span = limits.output_max - limits.output_min
    if sample.phase != Phase.EXPERIMENT:
        # The tighter limit may be so low that the hold PID's noise reaches it, and then it harms nothing.
        return clamped and abs(sample.output - limits.safe_output) >= _STRONG * span
    clamped = clamped or not limits.driving_min < guard.driving < limits.driving_max
    # Noise keeps touching a slew limit, so that counts only while the output is far from what is asked of it.
    return clamped or abs(wanted - sample.output) > _BEHIND * span


@helper
def check_saturation(limits: Limits, guard: Guard, sample: Sample, wanted: float) -> None:
    guard.unsaturated += sample.dt
    saturated = _saturated(limits, guard, sample, wanted)
    # Resting on a limit that is the safe output, as on a one-sided amplifier, does no harm. Bouncing off it does.
    resting = saturated and sample.output == limits.safe_output and guard.unsaturated == sample.dt
    if not saturated or resting:
        if guard.unsaturated > OSCILLATION:
            guard.guard_saturation = max(0.0, guard.guard_saturation - _FORGETTING * sample.dt)
        guard.unsaturated = 0.0 if resting else guard.unsaturated
        return
    guard.guard_saturation += guard.unsaturated if guard.unsaturated <= OSCILLATION else sample.dt
    guard.unsaturated = 0.0
    if guard.guard_saturation >= limits.saturation:
        if limits.saturation_trips:
            trip(sample, Trip.SATURATION, sample.output)
        else:
            alert(guard, Alert.SATURATION)
