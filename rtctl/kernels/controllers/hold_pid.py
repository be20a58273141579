"""The hold PID, which takes an axis to its reference and back to its rest.

In the approach and the park, with e the error, v the velocity and r the reference:

    control = drag r' + spring (r - relaxed) - filter(kp e + kd (v - r') + integral) + blend

`blend` starts each phase at the previous output and then decays, which makes the transfer bumpless.
In the experiment, the integral follows the load instead, so that a park can begin at any tick.

It has its own differentiator, so that nothing in an experiment file can spoil the way home.
`linear/hold_design.py` chooses its gains.
"""

import math
from typing import Protocol

from rtctl.contract import (
    Phase,
    Record,
    Sample,
    Scratch,
    Volts,
    helper,
    kernel,
    lag_weight,
    winding_up,
)

VELOCITY_LAG = 1 / (2 * math.pi * 100)  # s: the velocity is filtered at 100 Hz
FILTER_DAMPING = 0.7  # of the feedback's low-pass or notch
_LOAD_TIME_CONSTANT = 0.05  # s. Empirical
_BLEND_TIME_CONSTANT = 0.005  # s. Empirical
_NEGLIGIBLE_BLEND = 1e-12  # V. It is then set to 0, before it decays into slow subnormal numbers


class Gains(Record):
    kp: float
    ki: float
    kd: float
    drag: float  # V per m/s
    gravity: Volts  # the feed-forward for the weight
    inertia: float = 0.0  # V per m/s²
    apparent_inertia: float = 0.0  # the same, with the drag that the loop's lags make look like it
    spring: float = 0.0  # V/m
    relaxed: float = 0.0  # the position at which the spring has no force
    suspended: int = 0  # 1 if the spring carries all of the weight at rest
    cutoff: float = 0.0  # rad/s, of the low-pass that keeps the feedback off a resonance; or 0
    notch: float = 0.0  # 1 makes that low-pass a notch


class State(Record):
    integral: Volts
    velocity: Scratch
    previous: Scratch  # the previous tick's position
    bias: Scratch  # the load that the approach found, which the experiment gets as feed-forward
    blend: Scratch
    phase: Scratch  # of the previous tick
    reference_rate: Scratch  # likewise
    elastic: Scratch  # the spring's force at the latest reference of the approach or the park
    carried: Scratch  # the part of `bias` that is for the spring
    band: Scratch  # the filter's two integrators
    low: Scratch


class VelocityState(Protocol):
    velocity: float
    previous: float


@helper
def follow_velocity(state: VelocityState, sample: Sample) -> None:
    """Updates `state.velocity`: a backward difference through a first-order lag."""
    if sample.tick > 0:
        difference = (sample.position - state.previous) * (1.0 / sample.dt)
        state.velocity += (difference - state.velocity) * lag_weight(sample.dt, VELOCITY_LAG)
    state.previous = sample.position


@helper
def _filter(gains: Gains, state: State, sample: Sample, value: float) -> float:
    """Steps (notch s² + cutoff²)/(s² + 2 FILTER_DAMPING cutoff s + cutoff²).

    It is a state-variable filter with trapezoidal integrators, and so stable for any time step.
    """
    g = 0.5 * gains.cutoff * sample.dt
    feedback = 2.0 * FILTER_DAMPING + g
    high = (value - feedback * state.band - state.low) / (1.0 + g * feedback)
    band = state.band + g * high
    low = state.low + g * band
    state.band = band + g * high
    state.low = low + g * band
    return low + gains.notch * high


@helper
def _spring_force(gains: Gains, position: float) -> float:
    return gains.spring * (position - gains.relaxed)


@kernel(Gains, State)
def step(gains: Gains, state: State, sample: Sample) -> None:
    """Runs on every tick, while `sample.output` is still the previous tick's."""
    previous_velocity = state.velocity
    follow_velocity(state, sample)
    entering = sample.phase != state.phase
    state.phase = sample.phase

    if entering and sample.phase == Phase.EXPERIMENT:
        # The integral becomes feed-forward, so that a controller needs no integrator to take over.
        state.bias = -state.integral
        state.integral = 0.0
        if gains.spring:
            state.carried = state.elastic
            state.bias += state.carried
    static_feedforward = gains.gravity + state.bias
    sample.feedforward = static_feedforward + sample.added_feedforward

    if sample.phase == Phase.EXPERIMENT:
        # A disturbance observer: the load is the output less what the model's motion takes.
        load = sample.output - static_feedforward - gains.drag * state.velocity
        if gains.spring:
            load -= _spring_force(gains, sample.position) - state.carried
        weight = min(1.0, sample.dt * (1.0 / _LOAD_TIME_CONSTANT))
        state.integral += (-load - state.integral) * weight
        if gains.apparent_inertia:
            momentum_change = gains.apparent_inertia * (state.velocity - previous_velocity)
            state.integral += momentum_change * (1.0 / _LOAD_TIME_CONSTANT)
        return

    if gains.suspended and sample.tick == 0:
        # Wherever the axis is found, it lies there with no output.
        state.integral = gains.gravity + _spring_force(gains, sample.reference)
    drag_feedforward = gains.drag * sample.reference_rate
    control = (
        drag_feedforward
        - gains.kp * sample.error
        - gains.kd * (state.velocity - sample.reference_rate)
        - state.integral
    )
    if gains.cutoff:
        feedback = control - drag_feedforward
        if entering or sample.tick == 0:
            state.band = 0.0
            state.low = feedback
        control = drag_feedforward + _filter(gains, state, sample, feedback)
    if gains.spring:
        state.elastic = _spring_force(gains, sample.reference)
        control += state.elastic - state.carried

    if entering:
        state.blend = sample.output - sample.feedforward - control
    sample.control = control + state.blend
    if gains.inertia and sample.phase == Phase.PARK and not entering:
        # The force that brakes the carriage.
        sample.control += gains.inertia * (sample.reference_rate - state.reference_rate) / sample.dt
    state.reference_rate = sample.reference_rate
    if abs(state.blend) > _NEGLIGIBLE_BLEND:
        state.blend *= 1.0 - lag_weight(sample.dt, _BLEND_TIME_CONSTANT)
    else:
        state.blend = 0.0
    if not winding_up(sample):
        state.integral += gains.ki * sample.error * sample.dt
