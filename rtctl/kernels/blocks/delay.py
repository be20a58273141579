"""The `delay` block: a signal as it was some steps of this block ago, and 0 before that.

It may close a loop of blocks.
"""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from rtctl.contract import Array, Record, block
from rtctl.contract.block import BlockOptions
from rtctl.jit.record import UNLOGGED
from rtctl.kernels.blocks.common import OneInput
from rtctl.numerics.arrays import Values

MAX_STEPS = 1024


class DelayOptions(BlockOptions):
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] = 1

    def unit_from(self, inputs: Sequence[str]) -> str:
        return inputs[0]


class Gains(Record):
    steps: int


class State(Record):
    # A ring. All of it is kept, so that `steps` can grow in a live change.
    past: Annotated[Values, Array(MAX_STEPS)]
    newest: Annotated[int, UNLOGGED]  # its index in the ring


@block(Gains, State, OneInput, options=DelayOptions, delayed=True)
def step(gains: Gains, state: State, ports: OneInput) -> None:
    """The tick gives a delayed block the input of its previous step, which counts as one."""
    state.newest = (state.newest + 1) % MAX_STEPS
    state.past[state.newest] = ports.input
    ports.output = state.past[(state.newest + 1 - gains.steps) % MAX_STEPS]
