"""Every filter and linear system, as a block. With limits, it clamps its output and does not wind up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import create_model, model_validator

from rtctl.contract import Block, FieldError, Ports, block
from rtctl.contract.block import INPUT, OUTPUT
from rtctl.contract.kernel import Site
from rtctl.contract.options import spelled_like
from rtctl.kernels.blocks.common import Clamped, Limit
from rtctl.kernels.filters.general import StateSpace, TransferFunction
from rtctl.kernels.filters.options import LinearOptions, discrete, numbers_of
from rtctl.kernels.filters.stepping import PerInput, PerOutput, System, SystemState, respond


class Keys(Clamped, LinearOptions):
    def gains_at(self, site: Site) -> dict[str, Any]:
        numbers = numbers_of(discrete(self, site.period), site.period)
        if numbers["inputs"] != site.inputs:
            raise FieldError(
                "inputs",
                f"needs a signal for each of the system's: name {numbers['inputs']}, not {site.inputs}",
            )
        return numbers | self.span()

    def unit_from(self, inputs: Sequence[str]) -> str:
        return "" if isinstance(self, TransferFunction | StateSpace) else inputs[0]


class StateSpaceKeys(StateSpace, Keys):
    outputs: tuple[Annotated[str, spelled_like(r"[A-Za-z]\w{0,31}", "force")], ...] | None = None

    @model_validator(mode="after")
    def _outputs_fit(self) -> Self:
        count = self.output_count
        if self.outputs is not None and not len(self.outputs) == len(set(self.outputs)) == count:
            raise FieldError("outputs", f"needs a name of its own for each row of C: give {count}")
        if count > 1 and (self.unit or (self.min, self.max, self.limits) != (None, None, None)):
            raise FieldError(
                "",
                "has several outputs, and so takes no limits and no unit: put clamp blocks after it",
            )
        return self

    def output_names(self) -> list[str]:
        count = self.output_count
        return list(
            self.outputs or (["output"] if count == 1 else [f"y{row}" for row in range(count)])
        )


class Gains(System):
    lowest: Limit
    highest: Limit


class Wires(Ports):
    inputs: Annotated[PerInput, INPUT]
    outputs: Annotated[PerOutput, OUTPUT]


@block(Gains, SystemState, Wires, options=StateSpaceKeys)
def step(gains: Gains, memory: SystemState, ports: Wires) -> None:
    for index in range(gains.inputs):
        memory.u[index] = ports.inputs[index]
    respond(gains, memory, gains.lowest, gains.highest, ports.dt, ports.period)
    for index in range(1, gains.outputs):
        ports.outputs[index] = memory.y[index]
    ports.outputs[0] = memory.given


def blocks_of(filters: Mapping[str, type[LinearOptions]]) -> dict[str, Block]:
    return {
        name: step
        if kind is StateSpace
        else replace(step, options=create_model(name, __base__=(kind, Keys)))
        for name, kind in filters.items()
    }
