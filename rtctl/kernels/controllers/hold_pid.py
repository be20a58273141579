"""The hold PID, which takes an axis to its reference and back to its rest.

It has its own differentiator, so that nothing in an experiment file can spoil the way home.
"""

import math
from typing import Any

from rtctl.contract import Phase, Plant, Record, Sample, Scratch, Volts, helper, kernel, lag_weight, winding_up

_FILTER = 1 / (2 * math.pi * 100)  # s
_FASTEST = 25.0  # rad/s: stiff enough for a 20 % error in the weight, soft enough for a rough model
_SLOWEST = 4.0  # rad/s: it still settles within an approach
_KICK = 0.5  # of the strongest output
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


class State(Record):
    integral: Volts
    velocity: Scratch
    previous: Scratch
    bias: Scratch
    blend: Scratch
    phase: Scratch
    reference_rate: Scratch


def design(plant: Plant, rate: float, step: float = 0.0, strongest: float = math.inf) -> Gains:
    """Places the poles at (s + w)² (s + p), with w well below the loop's lags.

    One `step` of the sensor must not use up the `strongest` output.
    """
    if not plant.modelled:
        return Gains(gravity=plant.hold)
    lags = plant.coil_time_constant + (plant.delay_samples(rate) + 0.5) / rate + _FILTER
    inertia = plant.tau / plant.K
    quiet = (_KICK * strongest * _FILTER / step + 1 / plant.K) / (3 * inertia) if step else math.inf
    w = min(_FASTEST, 0.1 / lags, max(quiet, _SLOWEST))
    p = max(w, 1 / plant.tau - 2 * w)
    return Gains(
        kp=inertia * (w * w + 2 * w * p),
        ki=inertia * w * w * p,
        kd=max(0.0, inertia * (2 * w + p) - 1 / plant.K),
        drag=1 / plant.K,
        gravity=plant.hold,
        inertia=inertia,
        apparent_inertia=inertia + lags / plant.K,
    )


@helper
def follow_velocity(state: Any, sample: Sample) -> None:
    """Keeps `state.velocity`, and `state.previous` for it."""
    if sample.tick > 0:
        difference = (sample.position - state.previous) * (1.0 / sample.dt)
        state.velocity += (difference - state.velocity) * lag_weight(sample.dt, _FILTER)
    state.previous = sample.position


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
    carrying = gains.gravity + state.bias
    sample.feedforward = carrying + sample.added_feedforward

    if sample.phase == Phase.EXPERIMENT:
        # Follow the load, to be ready to park at any tick.
        load = sample.output - carrying - gains.drag * state.velocity
        state.integral += (-load - state.integral) * min(1.0, sample.dt * (1.0 / _LOAD_MEMORY))
        if gains.apparent_inertia:
            state.integral += gains.apparent_inertia * (state.velocity - velocity_before) * (1.0 / _LOAD_MEMORY)
        return

    control = (
        gains.drag * sample.reference_rate
        - gains.kp * sample.error
        - gains.kd * (state.velocity - sample.reference_rate)
        - state.integral
    )
    if entering:
        state.blend = sample.output - sample.feedforward - control
    sample.control = control + state.blend
    if gains.inertia and sample.phase == Phase.PARK and not entering:  # the force that brakes the carriage
        sample.control += gains.inertia * (sample.reference_rate - state.reference_rate) / sample.dt
    state.reference_rate = sample.reference_rate
    state.blend = state.blend * (1.0 - lag_weight(sample.dt, _BLEND)) if abs(state.blend) > 1e-12 else 0.0
    if not winding_up(sample):
        state.integral += gains.ki * sample.error * sample.dt
