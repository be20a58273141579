"""A finite difference, through a first-order low-pass if it has a cutoff."""

import math
from collections.abc import Sequence

from rtctl.contract import Record, Scratch, block, helper, lag_weight
from rtctl.contract.block import BlockOptions
from rtctl.kernels.blocks.common import Cutoff, Limit, OneInput
from rtctl.units.dimensions import product


class Keys(BlockOptions):
    cutoff: Cutoff = math.inf

    def unit_from(self, inputs: Sequence[str]) -> str:
        return product(inputs[0], "1/s")


class Gains(Record):
    cutoff: Limit


class State(Record):
    previous: Scratch


@helper
def next_rate(rate: float, change: float, dt: float, cutoff: float) -> float:
    if cutoff == math.inf:
        return change / dt
    return rate + (change / dt - rate) * lag_weight(dt, 1.0 / cutoff)


@block(Gains, State, OneInput, options=Keys)
def step(gains: Gains, state: State, ports: OneInput) -> None:
    if not ports.first:
        ports.output = next_rate(ports.output, ports.input - state.previous, ports.dt, gains.cutoff)
    state.previous = ports.input
