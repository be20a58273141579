"""A signal as it was some steps of this block ago, and 0 before that. It may close a loop of blocks."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rtctl.contract import Array, Record, block
from rtctl.contract.block import BlockOptions
from rtctl.jit.record import UNLOGGED
from rtctl.kernels.blocks.common import OneInput

MOST_STEPS = 1024


class Keys(BlockOptions):
    steps: Annotated[int, Field(ge=1, le=MOST_STEPS)] = 1

    def unit_from(self, inputs: Sequence[str]) -> str:
        return inputs[0]


class Gains(Record):
    steps: int


class State(Record):
    past: Annotated[
        NDArray[np.float64], Array(MOST_STEPS)
    ]  # a ring, all of it kept so that `steps` can grow live
    newest: Annotated[int, UNLOGGED]


@block(Gains, State, OneInput, options=Keys, delayed=True)
def step(gains: Gains, state: State, ports: OneInput) -> None:
    """The input is one step old already."""
    state.newest = (state.newest + 1) % MOST_STEPS
    state.past[state.newest] = ports.input
    ports.output = state.past[(state.newest + 1 - gains.steps) % MOST_STEPS]
