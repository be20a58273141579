"""The `product` block: the product of its inputs."""

from collections.abc import Sequence

from rtctl.contract import Nothing, Record, block
from rtctl.contract.block import BlockOptions
from rtctl.contract.kernel import Site
from rtctl.kernels.blocks.common import MAX_INPUTS, SeveralInputs
from rtctl.units.dimensions import product


class ProductOptions(BlockOptions):
    def gains_at(self, site: Site) -> dict[str, object]:
        return {"count": site.inputs}

    def unit_from(self, inputs: Sequence[str]) -> str:
        return product(*inputs)


class Gains(Record):
    count: int


@block(Gains, Nothing, SeveralInputs, options=ProductOptions)
def step(gains: Gains, state: Nothing, ports: SeveralInputs) -> None:
    total = ports.inputs[0]
    for index in range(1, min(gains.count, MAX_INPUTS)):
        total *= ports.inputs[index]
    ports.output = total
