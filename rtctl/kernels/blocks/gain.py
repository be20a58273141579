"""The `gain` block: a signal times a gain, or a weighted sum, as state feedback needs."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from rtctl.contract import FieldError, Nothing, Record, block
from rtctl.contract.block import BlockOptions
from rtctl.contract.kernel import Site
from rtctl.kernels.blocks.common import (
    MAX_INPUTS,
    ForEachInput,
    GainTerm,
    SeveralInputs,
    unit_of_sum,
)
from rtctl.units.dimensions import Quantity, quantity
from rtctl.units.quantities import refuse_mixed_units


def _parse_gains(value: object) -> Quantity | tuple[Quantity, ...]:
    if not isinstance(value, list | tuple):
        return quantity(value)
    is_matrix_of_one_row = len(value) == 1 and isinstance(value[0], list | tuple)  # as of an LQR
    gains = value[0] if is_matrix_of_one_row else value
    refuse_mixed_units(gains)
    return tuple(map(quantity, gains))


def _dump_gains(gain: Quantity | tuple[Quantity, ...]) -> float | list[float]:
    """Returns the gain in SI units, as plain numbers."""
    if isinstance(gain, tuple):
        return list(map(float, gain))
    return float(gain)


class GainOptions(BlockOptions):
    gain: Annotated[
        Quantity | tuple[Quantity, ...], PlainValidator(_parse_gains), PlainSerializer(_dump_gains)
    ]

    def _gains_by_key(self) -> dict[str, Quantity]:
        """Returns each gain under the key by which a message names it."""
        if isinstance(self.gain, tuple):
            return {f"gain.{index}": gain for index, gain in enumerate(self.gain)}
        return {"gain": self.gain}

    def gains_at(self, site: Site) -> dict[str, object]:
        weights = list(self._gains_by_key().values())
        if len(weights) != site.inputs:
            raise FieldError(
                "gain", f"needs a value for each input: give {site.inputs}, not {len(weights)}"
            )
        return {"count": site.inputs, "weights": np.pad(weights, (0, MAX_INPUTS - site.inputs))}

    def unit_from(self, inputs: Sequence[str]) -> str:
        gains = self._gains_by_key()
        return unit_of_sum(map(GainTerm, gains.keys(), gains.values(), inputs), self.unit)

    def has_units(self) -> bool:
        return any(gain.unit for gain in self._gains_by_key().values())


class Gains(Record):
    count: int
    weights: ForEachInput


@block(Gains, Nothing, SeveralInputs, options=GainOptions)
def step(gains: Gains, state: Nothing, ports: SeveralInputs) -> None:
    total = gains.weights[0] * ports.inputs[0]
    for index in range(1, min(gains.count, MAX_INPUTS)):
        total += gains.weights[index] * ports.inputs[index]
    ports.output = total
