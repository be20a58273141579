"""The second-order robust exact differentiator (RED)."""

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

_MOST_SUBSTEPS = 1000


class RedOptions(KernelOptions):
    r: Annotated[float, Field(gt=0, le=1e6), Unit("")] = 8.0
    scheme: Annotated[Literal["implicit", "euler"], ANY_CASE] = "implicit"

    def gains(self) -> dict[str, float]:
        return {"r": self.r, "implicit": self.scheme == "implicit"}


class Gains(Record):
    r: float
    implicit: int


class State(Record):
    x0: Metres
    x1: MetresPerSecond
    x2: Annotated[float, Unit("m/s^2")]
    previous: Scratch


@helper
def _euler(r: float, x: State, y: float, T: float) -> None:
    """The paper's equations, stepped as written."""
    d = y - x.x0
    root = signed_cbrt(d)
    x.x0 += T * (x.x1 + 3.1 * r * root * abs(root))
    x.x1 += T * (x.x2 + 3.2 * r * r * root)
    x.x2 += T * 1.1 * r * r * r * sign(d)


@helper
def _implicit(r: float, x: State, y: float, T: float) -> None:
    """Seeber's implicit RED (arXiv 2404.02770), which does not chatter."""
    jerk = 1.1 * r * r * r
    D = jerk * T * T * T
    b = y - x.x0 - T * x.x1 - T * T * x.x2
    if abs(b) <= D:
        x.x2 += b / (T * T)
        x.x1 += T * x.x2
        x.x0 = y
    else:
        s = math.copysign(1.0, b)
        q = signed_cbrt(abs(b) * (1.0 / D)) - 1.0
        x.x2 += jerk * T * s
        x.x1 += T * x.x2 + 3.0 * jerk * T * T * s * q
        x.x0 += T * x.x1 + 3.0 * D * s * q * q


@kernel(Gains, State, options=RedOptions)
def step(gains: Gains, state: State, sample: Sample) -> None:
    y = sample.position
    if sample.tick == 0:
        state.x0 = y
    # Both schemes need even steps, so missed samples are filled in along a straight line.
    steps = slots(sample.dt, sample.period, _MOST_SUBSTEPS)
    T = sample.period if steps == 1 else sample.dt / steps
    for left in range(steps - 1, -1, -1):
        between = filled_in(y, state.previous, left, steps)
        if gains.implicit:
            _implicit(gains.r, state, between, T)
        else:
            _euler(gains.r, state, between, T)
    state.previous = y
    sample.velocity = state.x1 + 0.5 * T * state.x2 if gains.implicit else state.x1
