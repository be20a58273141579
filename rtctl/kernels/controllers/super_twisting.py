"""Super-twisting on x = (e' + λ e)/b, in Seeber and Andritsch's implicit and conditioned form (arXiv 2406.16094).

Where x' = u + d with |d'| <= L < k2, it reaches |x| <= L T² without chattering, and does not wind up.
"""

import math
from typing import Annotated

from pydantic import Field

from rtctl.contract import Gain, KernelOptions, Record, Sample, Unit, Volts, clamp, kernel, sign


class Keys(KernelOptions):
    k1: Gain
    k2: Gain
    slope: Annotated[float, Field(alias="lambda", ge=0), Unit("1/s")]
    input_gain: Annotated[float, Field(ge=1e-12), Unit("m/(V s^2)")] = 1.0


class Gains(Record):
    k1: float
    k2: float
    slope: float  # λ
    input_gain: float  # b


class State(Record):
    integral: Volts  # v


@kernel(Gains, State, options=Keys)
def step(gains: Gains, state: State, sample: Sample) -> None:
    """u = -k1 [x]^(1/2) + v and v' = -k2 sign(x), solved for the next tick's x."""
    k1, k2, T, v = gains.k1, gains.k2, sample.dt, state.integral
    x = (sample.error_rate + gains.slope * sample.error) / gains.input_gain
    surplus = k2 - 0.25 * k1 * k1
    if abs(x) > k2 * T * T:
        wanted = v - (2.0 * surplus * T + k1 * math.sqrt(abs(x) - surplus * T * T)) * sign(x)
    else:
        wanted = v - 2.0 * x / T
    u = clamp(wanted, sample.control_min, sample.control_max)
    state.integral = v - T * k2 * sign(v - u) if abs(v - u) > 2.0 * k2 * T else 0.5 * (v + u)
    sample.control = wanted  # the limiter clamps it, and its guards must see that it does
