"""The control is a signal, such as a block's output, in the same tick."""

from typing import Annotated, Any

from pydantic import Field

from rtctl.contract import KernelOptions, Nothing, Record, Sample, Scratch, kernel


class Keys(KernelOptions):
    signal: Annotated[str, Field(alias="from")]

    def gains(self) -> dict[str, Any]:
        return {}


class State(Record):
    value: Scratch  # where the wire ends


@kernel(Nothing, State, options=Keys)
def step(gains: Nothing, state: State, sample: Sample) -> None:
    sample.control = state.value
