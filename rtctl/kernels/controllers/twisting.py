"""The continuous twisting algorithm: CHOSM, with the sign of e' in its integral too.

[x]^p stands for |x|^p sign(x).
"""

from rtctl.contract import (
    Gain,
    Record,
    Sample,
    Volts,
    kernel,
    sign,
    signed_cbrt,
    signed_sqrt,
    winding_up,
)


class Gains(Record):
    k1: Gain
    k2: Gain
    k3: Gain
    k4: Gain


class State(Record):
    integral: Volts  # holds k3 and k4 already, so that new gains cause no bump


@kernel(Gains, State)
def step(gains: Gains, state: State, sample: Sample) -> None:
    """v = -k1 [e]^(1/3) - k2 [e']^(1/2) - ∫(k3 sign(e) + k4 sign(e')) dt."""
    e = sample.error
    rate = sample.error_rate
    sample.control = -gains.k1 * signed_cbrt(e) - gains.k2 * signed_sqrt(rate) - state.integral
    if not winding_up(sample):
        state.integral += (gains.k3 * sign(e) + gains.k4 * sign(rate)) * sample.dt
