"""The `derivative` block: a backward difference, through a first-order low-pass if it has one."""

import math
from collections.abc import Sequence

from rtctl.contract import Record, Scratch, block, helper, lag_weight
from rtctl.contract.block import BlockOptions
from rtctl.kernels.blocks.common import Cutoff, Limit, OneInput
from rtctl.units.dimensions import product


class DerivativeOptions(BlockOptions):
    cutoff: Cutoff = math.inf

    def unit_from(self, inputs: Sequence[str]) -> str:
        return product(inputs[0], "1/s")


class Gains(Record):
    cutoff: Limit


class State(Record):
    previous: Scratch  # the input of the previous step


@helper
def next_rate(rate: float, change: float, dt: float, cutoff: float) -> float:
    """Returns the filtered rate after the input has changed by `change` in `dt` seconds."""
    if cutoff == math.inf:
        return change / dt
    return rate + (change / dt - rate) * lag_weight(dt, 1.0 / cutoff)


@block(Gains, State, OneInput, options=DerivativeOptions)
def step(gains: Gains, state: State, ports: OneInput) -> None:
    if not ports.first:
        ports.output = next_rate(ports.output, ports.input - state.previous, ports.dt, gains.cutoff)
    state.previous = ports.input
