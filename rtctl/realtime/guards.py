"""Protection inside the tick. docs/safety.md says what each guard is for."""

import math
from typing import Annotated

from rtctl.contract import Phase, Record, Sample, Scratch, Unit, clamp, helper
from rtctl.contract.sample import Trip

_MISSED_MEMORY = 1.0  # s over which the share of missed slots is taken


class Limits(Record):
    output_min: float
    output_max: float
    transfer_output: float  # the lower cap of approach and park
    safe_output: float
    slew: float
    position_min: float
    position_max: float
    start_min: float
    start_max: float
    reading_min: float
    reading_max: float
    following_error: float
    jump: float
    speed: float
    frozen: float
    dead_band: float
    conductance: float
    coil_current: float
    cooling_rate: float
    longest_gap: float
    missed_share: float


class Guard(Record):
    heat: Annotated[float, Unit("A^2")]  # the coil current's mean square, over its thermal time
    reading: Scratch  # the last one that differed from the one before
    unchanged: Scratch  # s since then
    output_then: Scratch
    missed: Scratch
    lowest: Scratch  # what the output may be in this tick
    highest: Scratch


@helper
def trip(sample: Sample, cause: Trip, value: float) -> None:
    """The first cause stands."""
    if sample.trip == Trip.NONE:
        sample.trip = cause
        sample.trip_value = value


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
        # A noise-free reading also stands still while the carriage leans on its lower stop.
        resting = limits.dead_band > 0.0 and y <= limits.start_max and sample.phase != Phase.EXPERIMENT
        driven = abs(sample.output - guard.output_then) >= limits.dead_band
        if guard.unchanged >= limits.frozen and driven and not resting:
            trip(sample, Trip.READING_FROZEN, guard.unchanged)
        return
    elif abs(y - guard.reading) > limits.jump + limits.speed * (sample.dt + min(guard.unchanged, limits.frozen)):
        trip(sample, Trip.READING_JUMPED, y - guard.reading)
    guard.reading = y
    guard.unchanged = 0.0
    guard.output_then = sample.output


@helper
def check_position(limits: Limits, sample: Sample) -> None:
    """Approach and park begin or end outside the window, so they must follow their path instead."""
    if sample.phase == Phase.EXPERIMENT:
        if not limits.position_min <= sample.position <= limits.position_max:
            trip(sample, Trip.POSITION_WINDOW, sample.position)
    elif abs(sample.error) > limits.following_error:
        trip(sample, Trip.FOLLOWING_ERROR, sample.error)


@helper
def find_headroom(limits: Limits, guard: Guard, sample: Sample) -> None:
    """Tells the controllers where they will saturate, for anti-windup. The clamp outranks the slew limit."""
    lowest, highest = limits.output_min, limits.output_max
    if sample.phase != Phase.EXPERIMENT:
        lowest = clamp(-limits.transfer_output, limits.output_min, limits.output_max)
        highest = clamp(limits.transfer_output, limits.output_min, limits.output_max)
    guard.lowest, guard.highest = lowest, highest
    if limits.slew < math.inf:
        guard.lowest = clamp(sample.output - limits.slew * sample.dt, lowest, highest)
        guard.highest = clamp(sample.output + limits.slew * sample.dt, lowest, highest)
    sample.control_min = guard.lowest - sample.feedforward - sample.disturbance
    sample.control_max = guard.highest - sample.feedforward - sample.disturbance


@helper
def limit_output(limits: Limits, guard: Guard, sample: Sample) -> None:
    # The previous output is what has been heating the coil, also across a gap.
    current = sample.output * limits.conductance
    guard.heat += (current * current - guard.heat) * min(1.0, sample.dt * limits.cooling_rate)
    if guard.heat > limits.coil_current * limits.coil_current:
        trip(sample, Trip.COIL_HEATING, math.sqrt(guard.heat))
    wanted = sample.control + sample.disturbance + sample.feedforward
    if not math.isfinite(wanted):
        trip(sample, Trip.CONTROL_NOT_FINITE, wanted)
    sample.output = clamp(wanted, guard.lowest, guard.highest)
