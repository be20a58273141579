"""PID on any signal, with its own clamp: for speed loops and cascades."""

import math
from collections.abc import Sequence
from typing import Any

from rtctl.contract import FieldError, Record, Scratch, block, clamp
from rtctl.contract.kernel import Site
from rtctl.kernels.blocks.common import Clamped, Cutoff, Limit, OneInput, unit_of_terms
from rtctl.kernels.blocks.derivative import next_rate
from rtctl.units.dimensions import AnyQuantity, Quantity, product


class Keys(Clamped):
    kp: AnyQuantity = Quantity()
    ki: AnyQuantity = Quantity()
    kd: AnyQuantity = Quantity()
    cutoff: Cutoff = 2 * math.pi * 100

    def gains_at(self, site: Site) -> dict[str, Any]:
        if not self.model_fields_set & {"kp", "ki", "kd"}:
            raise FieldError("kp", "is missing: add it, or ki or kd")
        return {"kp": self.kp, "ki": self.ki, "kd": self.kd, "cutoff": self.cutoff} | self.span()

    def unit_from(self, inputs: Sequence[str]) -> str:
        x = inputs[0]
        terms = (
            ("kp", self.kp, x),
            ("ki", self.ki, product(x, "s")),
            ("kd", self.kd, product(x, "1/s")),
        )
        return unit_of_terms(terms, self.unit)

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
    rate: Scratch
    previous: Scratch
    kp: Scratch  # as they were in the last step
    kd: Scratch


@block(Gains, State, OneInput, options=Keys)
def step(gains: Gains, state: State, ports: OneInput) -> None:
    """kp x + ki ∫x dt + kd x'."""
    x = ports.input
    if (
        gains.ki != 0.0
    ):  # without it, what a new kp or kd leaves in the integral would stay for ever
        state.integral += (state.kp - gains.kp) * state.previous + (
            state.kd - gains.kd
        ) * state.rate
    state.integral = clamp(state.integral, min(gains.lowest, 0.0), max(gains.highest, 0.0))
    if not ports.first:
        state.rate = next_rate(state.rate, x - state.previous, ports.dt, gains.cutoff)
    state.previous, state.kp, state.kd = x, gains.kp, gains.kd

    wanted = gains.kp * x + state.integral + gains.kd * state.rate
    ports.output = clamp(wanted, gains.lowest, gains.highest)
    growth = gains.ki * x * ports.dt
    if not ((wanted > gains.highest and growth > 0.0) or (wanted < gains.lowest and growth < 0.0)):
        state.integral += growth
