"""The second-order robust exact differentiator (RED), a sliding-mode observer of the position y.

With [e]^p for |e|^p sign(e), and e = y - x0:

    x0' = x1 + λ0 r [e]^(2/3)
    x1' = x2 + λ1 r² [e]^(1/3)
    x2' = λ2 r³ sign(e)

A larger r follows a larger jerk, and lets more noise through.
"""

import math
from typing import Annotated, Literal

from pydantic import Field

from rtctl.contract import (
    KernelOptions,
    Metres,
    MetresPerSecond,
    Record,
    Sample,
    Scratch,
    Unit,
    helper,
    kernel,
    sign,
    signed_cbrt,
)
from rtctl.contract.arithmetic import filled_in, slots
from rtctl.contract.options import ANY_CASE

_MAX_SUBSTEPS = 1000  # bounds a tick's work, however many samples were missed
# The paper's coefficients.
_LAMBDA_0 = 3.1
_LAMBDA_1 = 3.2
_LAMBDA_2 = 1.1


class RedOptions(KernelOptions):
    r: Annotated[float, Field(gt=0, le=1e6), Unit("")] = 8.0
    scheme: Annotated[Literal["implicit", "euler"], ANY_CASE] = "implicit"

    def gains(self) -> dict[str, float]:
        return {"r": self.r, "implicit": self.scheme == "implicit"}


class Gains(Record):
    r: float
    implicit: int


class State(Record):
    x0: Metres  # the estimates of position, velocity and acceleration
    x1: MetresPerSecond
    x2: Annotated[float, Unit("m/s^2")]
    previous: Scratch  # the position of the previous tick


@helper
def _euler_step(r: float, state: State, y: float, T: float) -> None:
    """Takes an explicit Euler step of T seconds, of the equations as the paper writes them."""
    error = y - state.x0
    root = signed_cbrt(error)
    state.x0 += T * (state.x1 + _LAMBDA_0 * r * root * abs(root))
    state.x1 += T * (state.x2 + _LAMBDA_1 * r * r * root)
    state.x2 += T * _LAMBDA_2 * r * r * r * sign(error)


@helper
def _implicit_step(r: float, state: State, y: float, T: float) -> None:
    """Takes a step of Seeber's implicit RED (arXiv 2404.02770), which does not chatter.

    Its other two coefficients are 3, which makes the implicit equation a perfect cube:
    (q + 1)³ = |innovation|/reach.
    """
    jerk = _LAMBDA_2 * r * r * r
    reach = jerk * T * T * T  # the largest innovation that one step can remove
    innovation = y - state.x0 - T * state.x1 - T * T * state.x2
    if abs(innovation) <= reach:  # sliding: the estimates are finite differences of y
        state.x2 += innovation / (T * T)
        state.x1 += T * state.x2
        state.x0 = y
    else:
        direction = math.copysign(1.0, innovation)
        q = signed_cbrt(abs(innovation) * (1.0 / reach)) - 1.0
        state.x2 += jerk * T * direction
        state.x1 += T * state.x2 + 3.0 * jerk * T * T * direction * q
        state.x0 += T * state.x1 + 3.0 * reach * direction * q * q


@kernel(Gains, State, options=RedOptions)
def step(gains: Gains, state: State, sample: Sample) -> None:
    if sample.tick == 0:
        state.x0 = sample.position
    # Both schemes need even steps, so missed samples are filled in along a straight line.
    steps = slots(sample.dt, sample.period, _MAX_SUBSTEPS)
    T = sample.period if steps == 1 else sample.dt / steps
    for steps_left in range(steps - 1, -1, -1):
        position = filled_in(sample.position, state.previous, steps_left, steps)
        if gains.implicit:
            _implicit_step(gains.r, state, position, T)
        else:
            _euler_step(gains.r, state, position, T)
    state.previous = sample.position
    if gains.implicit:  # its x1 is a backward difference, and so lags by half a step
        sample.velocity = state.x1 + 0.5 * T * state.x2
    else:
        sample.velocity = state.x1
