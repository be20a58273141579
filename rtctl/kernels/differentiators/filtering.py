"""Levant's filtering differentiator, of order 2 with one filter state.

It integrates the measured position y before it differentiates, which averages noise out. With
[w]^p for |w|^p sign(w), and L a bound on the third derivative of y:

    w'  = -λ1 L^(1/4) [w]^(3/4) + z0 - y
    z0' = -λ2 L^(2/4) [w]^(2/4) + z1
    z1' = -λ3 L^(3/4) [w]^(1/4) + z2
    z2' = -λ4 L sign(w)
"""

import math
from typing import Annotated

from pydantic import Field

from rtctl.contract import (
    Metres,
    MetresPerSecond,
    Record,
    Sample,
    Scratch,
    Unit,
    helper,
    kernel,
    sign,
    signed_sqrt,
)
from rtctl.contract.arithmetic import filled_in, slots

_MAX_SUBSTEPS = 1000  # bounds a tick's work, however many samples were missed
_LAMBDA_1 = 3.0
_LAMBDA_2 = 4.16
_LAMBDA_3 = 3.06
_LAMBDA_4 = 1.1


class Gains(Record):
    L: Annotated[float, Field(gt=0, le=1e18), Unit("m/s^3")]  # bounds the third derivative


class State(Record):
    w: Annotated[float, Unit("m s")]  # the filter's state: roughly the integral of z0 - y
    z0: Metres  # the estimates of position, velocity and acceleration
    z1: MetresPerSecond
    z2: Annotated[float, Unit("m/s^2")]
    previous: Scratch  # the position of the previous tick


@helper
def _advance(L: float, state: State, y: float, T: float) -> None:
    """Takes an Euler step of T seconds, with the second-order term in z0."""
    r = math.sqrt(math.sqrt(L))  # L^(1/4)
    q = signed_sqrt(signed_sqrt(state.w))  # [w]^(1/4)
    state.w += T * (-_LAMBDA_1 * r * q * q * q + state.z0 - y)
    state.z0 += T * (-_LAMBDA_2 * r * r * q * abs(q) + state.z1) + 0.5 * T * T * state.z2
    state.z1 += T * (-_LAMBDA_3 * r * r * r * q + state.z2)
    state.z2 += T * (-_LAMBDA_4 * L * sign(q))


@kernel(Gains, State)
def step(gains: Gains, state: State, sample: Sample) -> None:
    if sample.tick == 0:
        state.z0 = sample.position
    # Missed samples are filled in along a straight line.
    steps = slots(sample.dt, sample.period, _MAX_SUBSTEPS)
    for steps_left in range(steps - 1, -1, -1):
        sample.velocity = state.z1  # the states look one step ahead
        position = filled_in(sample.position, state.previous, steps_left, steps)
        _advance(gains.L, state, position, sample.dt / steps)
    state.previous = sample.position
