"""The `pid` block: PID control of any signal, for speed loops and cascades.

It has a filtered derivative and limits of its own. Against windup, the integral is kept within the
limits, widened to include 0, and stops while it would push a saturated output further out.
"""

import math
from collections.abc import Sequence

from rtctl.contract import FieldError, Record, Scratch, block, clamp
from rtctl.contract.kernel import Site
from rtctl.kernels.blocks.common import (
    Cutoff,
    GainTerm,
    Limit,
    OneInput,
    OutputLimitOptions,
    unit_of_sum,
)
from rtctl.kernels.blocks.derivative import next_rate
from rtctl.units.dimensions import AnyQuantity, Quantity, product


class PidOptions(OutputLimitOptions):
    kp: AnyQuantity = Quantity()
    ki: AnyQuantity = Quantity()
    kd: AnyQuantity = Quantity()
    cutoff: Cutoff = 2 * math.pi * 100

    def gains_at(self, site: Site) -> dict[str, object]:
        if not self.model_fields_set & {"kp", "ki", "kd"}:
            raise FieldError("kp", "is missing: add it, or ki or kd")
        return {
            "kp": self.kp,
            "ki": self.ki,
            "kd": self.kd,
            "cutoff": self.cutoff,
            **self.output_limits(),
        }

    def unit_from(self, inputs: Sequence[str]) -> str:
        input_unit = inputs[0]
        terms = (
            GainTerm("kp", self.kp, input_unit),
            GainTerm("ki", self.ki, product(input_unit, "s")),
            GainTerm("kd", self.kd, product(input_unit, "1/s")),
        )
        return unit_of_sum(terms, self.unit)

    def has_units(self) -> bool:
        return any(gain.unit for gain in (self.kp, self.ki, self.kd))


class Gains(Record):
    kp: float
    ki: float
    kd: float
    cutoff: Limit
    lowest: Limit
    highest: Limit


class State(Record):
    integral: float  # holds ki already, so that a new ki causes no bump
    rate: Scratch  # x', filtered
    previous: Scratch  # x in the previous step
    kp: Scratch  # the gains in the previous step
    kd: Scratch


@block(Gains, State, OneInput, options=PidOptions)
def step(gains: Gains, state: State, ports: OneInput) -> None:
    """kp x + ki ∫x dt + kd x'."""
    x = ports.input
    # The integral absorbs a live change of kp or kd, so that the output does not jump. Without
    # integral action, what that leaves in the integral would stay for ever.
    if gains.ki != 0.0:
        proportional_jump = (state.kp - gains.kp) * state.previous
        derivative_jump = (state.kd - gains.kd) * state.rate
        state.integral += proportional_jump + derivative_jump
    state.integral = clamp(state.integral, min(gains.lowest, 0.0), max(gains.highest, 0.0))
    if not ports.first:
        state.rate = next_rate(state.rate, x - state.previous, ports.dt, gains.cutoff)
    state.previous = x
    state.kp = gains.kp
    state.kd = gains.kd

    unsaturated = gains.kp * x + state.integral + gains.kd * state.rate
    ports.output = clamp(unsaturated, gains.lowest, gains.highest)
    increment = gains.ki * x * ports.dt
    winds_up = unsaturated > gains.highest and increment > 0.0
    winds_down = unsaturated < gains.lowest and increment < 0.0
    if not (winds_up or winds_down):
        state.integral += increment
