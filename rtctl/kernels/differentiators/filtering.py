"""Levant's filtering differentiator, of order 2 with one filter state. It averages noise out first."""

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

_MOST_SUBSTEPS = 1000


class Gains(Record):
    L: Annotated[float, Field(gt=0, le=1e18), Unit("m/s^3")]  # bounds the third derivative


class State(Record):
    w: Annotated[float, Unit("m s")]
    z0: Metres
    z1: MetresPerSecond
    z2: Annotated[float, Unit("m/s^2")]
    previous: Scratch


@helper
def _advance(L: float, x: State, y: float, T: float) -> None:
    """With Gj = -λj L^(j/4) [w]^((4 - j)/4), and λ = (3, 4.16, 3.06, 1.1)."""
    r, q = math.sqrt(math.sqrt(L)), signed_sqrt(signed_sqrt(x.w))
    x.w += T * (-3.0 * r * q * q * q + x.z0 - y)
    x.z0 += T * (-4.16 * r * r * q * abs(q) + x.z1) + 0.5 * T * T * x.z2
    x.z1 += T * (-3.06 * r * r * r * q + x.z2)
    x.z2 += T * (-1.1 * L * sign(q))


@kernel(Gains, State)
def step(gains: Gains, state: State, sample: Sample) -> None:
    if sample.tick == 0:
        state.z0 = sample.position
    steps = slots(sample.dt, sample.period, _MOST_SUBSTEPS)
    for left in range(steps - 1, -1, -1):
        sample.velocity = state.z1  # the states look one step ahead
        _advance(
            gains.L,
            state,
            filled_in(sample.position, state.previous, left, steps),
            sample.dt / steps,
        )
    state.previous = sample.position
