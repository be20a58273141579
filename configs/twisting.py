"""Continuous twisting: CHOSM with a second integral term, in sign(e'). See docs/controllers.md."""

from rtctl.contract import Gain, Record, Volts, kernel, sign, signed_cbrt, signed_sqrt, winding_up


class Gains(Record):
    k1: Gain
    k2: Gain
    k3: Gain
    k4: Gain


class State(Record):
    integral: Volts


@kernel(Gains, State)
def Twisting(gains, state, sample):
    e, de = sample.error, sample.error_rate
    sample.control = -gains.k1 * signed_cbrt(e) - gains.k2 * signed_sqrt(de) - state.integral
    if not winding_up(sample):
        state.integral += (gains.k3 * sign(e) + gains.k4 * sign(de)) * sample.dt
