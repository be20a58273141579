"""A signal times a gain, or a weighted sum of signals, as state feedback needs."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from rtctl.contract import FieldError, Nothing, Record, block
from rtctl.contract.block import BlockOptions
from rtctl.contract.kernel import Site
from rtctl.kernels.blocks.common import MOST_INPUTS, ForEachInput, SeveralInputs, unit_of_terms
from rtctl.units.dimensions import Quantity, quantity
from rtctl.units.quantities import check_one_meaning


def _one_or_several(value: Any) -> Quantity | tuple[Quantity, ...]:
    if not isinstance(value, list | tuple):
        return quantity(value)
    if len(value) == 1 and isinstance(
        value[0], list | tuple
    ):  # an LQR's gain is a matrix of one row
        value = value[0]
    check_one_meaning(value)
    return tuple(map(quantity, value))


def _bare(gain: Any) -> Any:
    return list(map(float, gain)) if isinstance(gain, tuple) else float(gain)


class Keys(BlockOptions):
    gain: Annotated[
        Quantity | tuple[Quantity, ...], PlainValidator(_one_or_several), PlainSerializer(_bare)
    ]

    def by_key(self) -> dict[str, Quantity]:
        if isinstance(self.gain, tuple):
            return {f"gain.{index}": gain for index, gain in enumerate(self.gain)}
        return {"gain": self.gain}

    def gains_at(self, site: Site) -> dict[str, Any]:
        weights = list(self.by_key().values())
        if len(weights) != site.inputs:
            raise FieldError(
                "gain", f"needs a value for each input: give {site.inputs}, not {len(weights)}"
            )
        return {"count": site.inputs, "weights": np.pad(weights, (0, MOST_INPUTS - site.inputs))}

    def unit_from(self, inputs: Sequence[str]) -> str:
        terms = zip(self.by_key().items(), inputs, strict=True)
        return unit_of_terms([(key, gain, unit) for (key, gain), unit in terms], self.unit)

    def has_units(self) -> bool:
        return any(gain.unit for gain in self.by_key().values())


class Gains(Record):
    count: int
    weights: ForEachInput


@block(Gains, Nothing, SeveralInputs, options=Keys)
def step(gains: Gains, state: Nothing, ports: SeveralInputs) -> None:
    total = gains.weights[0] * ports.inputs[0]
    for index in range(1, min(gains.count, MOST_INPUTS)):
        total += gains.weights[index] * ports.inputs[index]
    ports.output = total
