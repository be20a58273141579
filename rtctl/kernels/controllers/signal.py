"""A controller that passes on a named signal, such as a block's output, in the same tick."""

from typing import Annotated

from pydantic import Field

from rtctl.contract import KernelOptions, Nothing, Record, Sample, Scratch, kernel


class SignalControllerOptions(KernelOptions):
    """`from` names the signal. The wiring reads it, so the kernel has no gains."""

    signal: Annotated[str, Field(alias="from")]

    def gains(self) -> dict[str, object]:
        return {}


class State(Record):
    value: Scratch  # the tick copies the signal here, before the step


@kernel(Nothing, State, options=SignalControllerOptions)
def step(gains: Nothing, state: State, sample: Sample) -> None:
    sample.control = state.value
