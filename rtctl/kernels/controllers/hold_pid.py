"""The hold PID, which takes an axis to its reference and back to its rest.

It has its own differentiator, so that nothing in an experiment file can spoil the way home.
"""

import math
from typing import Any

from rtctl.contract import (
    Phase,
    Plant,
    Record,
    Sample,
    Scratch,
    Volts,
    helper,
    kernel,
    lag_weight,
    winding_up,
)
from rtctl.linear.hold_design import (
    FILTER_DAMPING,
    VELOCITY_LAG,
    Feedback,
    feedback_for,
    inertia_of,
    loop_lags,
)

_LOAD_MEMORY = 0.05  # s
_BLEND = 0.005  # s


class Gains(Record):
    kp: float
    ki: float
    kd: float
    drag: float  # V per m/s
    gravity: Volts
    inertia: float = 0.0  # V per m/s²
    apparent_inertia: float = 0.0  # the same, with the damping that the lags make look like it
    spring: float = 0.0  # V/m
    relaxed: float = 0.0  # where the spring has no force
    suspended: int = 0  # at rest, the spring carries all of the weight
    cutoff: float = (
        0.0  # rad/s, of the filter that keeps the feedback off a resonance; 0 without one
    )
    notch: float = 0.0  # 1 makes that low-pass a notch


class State(Record):
    integral: Volts
    velocity: Scratch
    previous: Scratch
    bias: Scratch
    blend: Scratch
    phase: Scratch
    reference_rate: Scratch
    elastic: Scratch  # the spring's force at the latest reference of approach or park
    carried: Scratch  # the part of `bias` that is for the spring
    band: Scratch  # the filter's two integrators
    low: Scratch


def design(
    plant: Plant,
    rate: float,
    step: float = 0.0,
    strongest: float = math.inf,
    given: Feedback | None = None,
) -> Gains:
    """For a sensor with this `step`, and an output of at most `strongest`, unless the feedback is `given`."""
    if not plant.modelled:
        return Gains(gravity=plant.hold)
    return Gains(
        **(given or feedback_for(plant, rate, step, strongest))._asdict(),
        drag=1 / plant.K,
        gravity=plant.hold,
        inertia=inertia_of(plant),
        apparent_inertia=inertia_of(plant) + loop_lags(plant, rate) / plant.K,
        spring=plant.spring,
        relaxed=plant.relaxed_position if plant.stiffness else 0.0,
        suspended=plant.stiffness > 0 and not plant.stop_side,
    )


@helper
def follow_velocity(state: Any, sample: Sample) -> None:
    """Keeps `state.velocity`, and `state.previous` for it."""
    if sample.tick > 0:
        difference = (sample.position - state.previous) * (1.0 / sample.dt)
        state.velocity += (difference - state.velocity) * lag_weight(sample.dt, VELOCITY_LAG)
    state.previous = sample.position


@helper
def _filtered(gains: Gains, state: State, sample: Sample, value: float) -> float:
    """By Tustin's rule, in a form that bears any time step."""
    g = 0.5 * gains.cutoff * sample.dt
    high = (value - (2.0 * FILTER_DAMPING + g) * state.band - state.low) / (
        1.0 + g * (2.0 * FILTER_DAMPING + g)
    )
    band = state.band + g * high
    low = state.low + g * band
    state.band, state.low = band + g * high, low + g * band
    return low + gains.notch * high


@helper
def _spring(gains: Gains, position: float) -> float:
    return gains.spring * (position - gains.relaxed)


@kernel(Gains, State)
def step(gains: Gains, state: State, sample: Sample) -> None:
    """Runs on every tick, while `sample.output` is still the previous tick's."""
    velocity_before = state.velocity
    follow_velocity(state, sample)
    entering = sample.phase != state.phase
    state.phase = sample.phase

    if entering and sample.phase == Phase.EXPERIMENT:
        # What was learnt about the weight stays, so that a controller needs no integrator to take over.
        state.bias = -state.integral
        state.integral = 0.0
        if gains.spring:
            state.carried = state.elastic
            state.bias += state.carried
    carrying = gains.gravity + state.bias
    sample.feedforward = carrying + sample.added_feedforward

    if sample.phase == Phase.EXPERIMENT:
        # Follow the load, to be ready to park at any tick.
        load = sample.output - carrying - gains.drag * state.velocity
        if gains.spring:
            load -= _spring(gains, sample.position) - state.carried
        state.integral += (-load - state.integral) * min(1.0, sample.dt * (1.0 / _LOAD_MEMORY))
        if gains.apparent_inertia:
            state.integral += (
                gains.apparent_inertia * (state.velocity - velocity_before) * (1.0 / _LOAD_MEMORY)
            )
        return

    if gains.suspended and sample.tick == 0:  # wherever it is found, it lies there with no output
        state.integral = gains.gravity + _spring(gains, sample.reference)
    control = (
        gains.drag * sample.reference_rate
        - gains.kp * sample.error
        - gains.kd * (state.velocity - sample.reference_rate)
        - state.integral
    )
    if gains.cutoff:
        path = gains.drag * sample.reference_rate
        if entering or sample.tick == 0:
            state.band, state.low = 0.0, control - path
        control = path + _filtered(gains, state, sample, control - path)
    if gains.spring:
        state.elastic = _spring(gains, sample.reference)
        control += state.elastic - state.carried
    if entering:
        state.blend = sample.output - sample.feedforward - control
    sample.control = control + state.blend
    if (
        gains.inertia and sample.phase == Phase.PARK and not entering
    ):  # the force that brakes the carriage
        sample.control += gains.inertia * (sample.reference_rate - state.reference_rate) / sample.dt
    state.reference_rate = sample.reference_rate
    state.blend = (
        state.blend * (1.0 - lag_weight(sample.dt, _BLEND)) if abs(state.blend) > 1e-12 else 0.0
    )
    if not winding_up(sample):
        state.integral += gains.ki * sample.error * sample.dt
