"""What the guards are told, what they remember, and how they end a run. No kernel is given either record."""

import math
from typing import Annotated

from rtctl.contract import Phase, Record, Sample, Scratch, Seconds, Unit, Volts, helper
from rtctl.contract.sample import Alert, Trip
from rtctl.jit.record import UNLOGGED
from rtctl.realtime.cycles import Command, Peaks, Range


class Limits(Record):
    """A field's default is how a log that lacks the field ran."""

    output_min: float
    output_max: float
    transfer_output: float  # the tighter limit of approach and park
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
    saturation: float = math.inf
    saturation_trips: int = 0  # or only warns
    response: float = math.inf
    response_trips: int = 0
    initial_heat: float = 0.0
    quantised: int = 0  # the sensor has steps, and may turn out too quiet to dither them
    frozen_once_driven: int = (
        0  # `frozen` counts from when the output should have moved the reading
    )
    shielded: int = 0  # kernels get a copy of the sample
    catch: float = 0.0  # s for which the park may use the whole output, to catch the carriage
    coasting: float = (
        0.0  # s: times the recent speed, it is added to `following_error` as the park begins
    )
    # The model, as output = hold + spring (y - relaxed) + drag y' + inertia y'', `lags` later and within `friction`.
    hold: float = 0.0
    drag: float = 0.0
    inertia: float = 0.0
    lags: float = 0.0
    friction: float = math.inf
    weight_error: float = math.inf  # V by which `hold` may be off without a warning
    smoothing: float = (
        1.0  # s, of each of the three lags through which output and reading are compared
    )
    stop_side: int = 1  # it rests on the lower stop; -1 for the upper one, 0 for neither
    idle: int = (
        0  # it has no approach and no park, so it keeps the safe output through those of others
    )
    back_emf: float = 0.0  # V for each unit of speed, which drive no current
    overpowering: float = math.inf  # V: no output could hold a load above this
    driving_min: float = -math.inf  # the limits of the block that drives the axis
    driving_max: float = math.inf
    resistance: float = (
        0.0  # for the coil's energy, where that is not 1/conductance; NaN if it is not known
    )
    spring: float = 0.0
    relaxed: float = 0.0
    least_drag: float = 0.0  # stands in for `drag` in judging a speed, where that is not what holds the carriage back
    listening: float = (
        0.0  # s at the start in which the reading's noise is learnt, with no stop to do that on
    )
    sensor_step: float = math.inf  # tells a `quantised` sensor's noise from its rounding
    oscillation: float = math.inf
    oscillation_trips: int = 0
    travel: float = math.inf  # the stroke, or what stands in for it
    unloaded: int = 0  # it is a simulation in which no load acts
    learns_response: int = 0  # the response guard also judges by how the axis has moved so far
    least_friction: float = 0.0  # V: what it allows on a spring, however little it has seen


OF_BLOCKS = ("driving_min", "driving_max")  # these follow the experiment, and not the rig
# The fields that a live change may alter, each with the function that picks the tighter of two values.
TIGHTER = dict.fromkeys(
    (
        "output_min",
        "position_min",
        "start_min",
        "reading_min",
        "saturation_trips",
        "response_trips",
        "oscillation_trips",
    ),
    max,
) | dict.fromkeys(
    (
        *(
            "output_max",
            "position_max",
            "start_max",
            "reading_max",
            "transfer_output",
            "catch",
            "slew",
        ),
        *(
            "following_error",
            "jump",
            "speed",
            "frozen",
            "coil_current",
            "longest_gap",
            "missed_share",
        ),
        *("saturation", "response", "oscillation"),
    ),
    min,
)


class Smoothed(Record):
    """A signal after one, two and three equal lags."""

    once: float
    twice: float
    thrice: float


class Cycles(Record):
    """What the oscillation guard knows of one signal."""

    peaks: Peaks
    elapsed: float  # s since the present cycle began
    period: float  # of the one before
    swing_before: float
    disturbed: int  # a command asked for that one
    # Within the present cycle.
    output: Range
    error: Range
    speed: Range
    smoothed_output: Range
    load: Range
    reference: Range
    injected: Range
    clamped: float  # s: the longest spell
    rising: float  # s
    # The commands' counts as it began.
    reference_turns: float
    injected_turns: float
    other_turns: float
    # Of the cycles that have counted so far.
    count: float
    duration: float
    largest_swing: float
    frequency: float  # Hz; 0 if there are none


class Following(Record):
    """What the response guard knows of the output's cycles, and of the motion in them."""

    peaks: Peaks
    elapsed: float  # s since the present cycle began
    position: Range  # within it
    whole_run: Range  # of the position
    period: float  # of the cycle before
    motion: float
    # The last cycle in which the axis clearly followed.
    followed_period: float
    followed_swing: float
    followed_motion: float
    troughs: Range  # of the output, since the axis has stood still
    time_lost: float
    time_unmoved: float  # under a wave, if it has never moved


class Strokes(Record):
    """The cycles of a sprung axis's motion. Within each, the load changes by twice the friction."""

    peaks: Peaks
    elapsed: float  # s since the present cycle began
    load: Range  # within it
    stroke: float  # of the cycle before
    # Of the cycles that showed its friction.
    load_swing: float  # the largest
    period: float  # the last one's; 0 if there is none
    since_learnt: float  # s


class Guard(Record):
    coil_heat: Annotated[
        float, Unit("A^2")
    ]  # the coil current's mean square, over its thermal time
    guard_saturation: Seconds  # how far each of these two guards is on its way to a trip
    guard_response: Seconds
    guard_load: (
        Volts  # the part of the output that did not go into moving the carriage, or into its spring
    )
    guard_oscillation: Annotated[float, Unit("Hz")]  # of an oscillation that nothing asks for, or 0
    guard_alerts: int  # a bit for each `Alert` so far

    reading: Scratch  # the last one that differed from the one before
    unchanged: Scratch  # s since then
    repeats: Scratch  # and ticks
    output_then: Scratch
    driven: Scratch  # s for which it should have changed
    quiet: Scratch  # 1 once a quantised sensor has been seen to stand still and move on
    last_change: Scratch  # of its reading
    rough: Scratch  # the share of its recent changes that showed noise
    missed: Scratch
    experimenting: Annotated[int, UNLOGGED]  # the gate of the controller's step
    added_feedforward: Scratch  # the part of it that is in `Sample.feedforward`
    previous_disturbance: Scratch
    driving: Scratch  # that block's output
    floor: Scratch  # the output's limits in this phase
    ceiling: Scratch
    lowest: Scratch  # what the output may be in this tick, given the slew limit too
    highest: Scratch
    unsaturated: Scratch = math.inf  # s since the output was at its limit
    catching: Scratch  # s left of `Limits.catch`
    extra_load: Scratch  # V by which the park's limit is widened
    slack: Scratch  # m by which the park's following error is widened

    previous: Scratch
    output: Smoothed
    speed: Smoothed
    elastic: Smoothed  # V that the model's spring takes
    rising_load: Scratch = -math.inf  # the most so far while rising, and the least while sinking
    sinking_load: Scratch = math.inf
    jitter: Scratch  # the mean square of the speed's changes
    calm: Scratch  # the lowest jitter of late, so that one jolt does not hide the next
    output_before: Scratch  # these two, some tens of milliseconds ago
    load_before: Scratch
    since_surge: Scratch = math.inf  # s since the output last changed fast
    since_jolt: Scratch = math.inf
    error_before: Scratch
    crossings: Scratch  # the share of recent ticks in which the error changed its sign
    relearning: Scratch  # s left in which the load is taken to be unknown
    least_load: Scratch = -math.inf  # the loads that would explain all since then
    most_load: Scratch = math.inf

    anchor: Scratch  # V: `elastic`, averaged over a long time
    since_unexplained: Scratch = math.inf  # s since no load fitted
    strokes: Strokes
    following: Following

    output_cycles: Cycles
    error_cycles: Cycles
    control_before: Scratch
    control_unchanged: Scratch  # s
    clamped: Scratch  # s
    reference: Command
    injected: Command  # the disturbance and the added feed-forward
    shared_turns: Scratch  # those of these two that the other axes have been told
    other_turns: Scratch  # of the other axes' commands, and of the source blocks


@helper
def trip(sample: Sample, cause: Trip, value: float) -> None:
    """The first cause stands."""
    if sample.trip == Trip.NONE:
        sample.trip = cause
        sample.trip_value = value


@helper
def alert(guard: Guard, cause: Alert) -> None:
    guard.guard_alerts |= 1 << cause.value


@helper
def elastic(limits: Limits, position: float) -> float:
    """The output that the model's spring takes there."""
    return limits.spring * (position - limits.relaxed)


@helper
def apparent_drag(limits: Limits) -> float:
    return max(limits.drag, limits.least_drag)


@helper
def impedance(limits: Limits, period: float) -> float:
    """The output for each unit of a wave's motion: at least |m s² + σ s + k| |μ s + 1|, wherever its resonance is."""
    omega = 2.0 * math.pi / period
    return (limits.spring + omega * (limits.drag + omega * limits.inertia)) * (
        1.0 + omega * limits.lags
    )


@helper
def on_its_stop(limits: Limits, sample: Sample) -> bool:
    """Where it rests, in a phase in which it should be there. A stop carries any load, and stills any reading."""
    if sample.phase == Phase.EXPERIMENT and not limits.idle:
        return False
    if limits.stop_side < 0:
        return sample.position >= limits.start_min
    return limits.stop_side > 0 and sample.position <= limits.start_max
