"""Super-twisting control of the sliding variable x = (e' + λ e)/b.

This is Seeber and Andritsch's implicit and conditioned form (arXiv 2406.16094). Where x' = u + d
with |d'| <= L < k2, it reaches |x| <= L T² without chattering, and does not wind up. T is the time
step, and [x]^p stands for |x|^p sign(x).
"""

import math
from typing import Annotated

from pydantic import Field

from rtctl.contract import Gain, KernelOptions, Record, Sample, Unit, Volts, clamp, kernel, sign


class SuperTwistingOptions(KernelOptions):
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


@kernel(Gains, State, options=SuperTwistingOptions)
def step(gains: Gains, state: State, sample: Sample) -> None:
    """u = -k1 [x]^(1/2) + v and v' = -k2 sign(x), solved for the next tick's x."""
    k1 = gains.k1
    k2 = gains.k2
    T = sample.dt
    v = state.integral
    x = (sample.error_rate + gains.slope * sample.error) / gains.input_gain

    gain_excess = k2 - 0.25 * k1 * k1
    if abs(x) > k2 * T * T:
        root = math.sqrt(abs(x) - gain_excess * T * T)
        unsaturated = v - (2.0 * gain_excess * T + k1 * root) * sign(x)
    else:  # x can reach 0 within one tick
        unsaturated = v - 2.0 * x / T

    # Conditioning: the integral follows the output that the plant really gets.
    u = clamp(unsaturated, sample.control_min, sample.control_max)
    if abs(v - u) > 2.0 * k2 * T:
        state.integral = v - T * k2 * sign(v - u)
    else:
        state.integral = 0.5 * (v + u)
    sample.control = unsaturated  # the limiter clamps it, and its guards must see that it does
