"""The `sum` block: signals of one unit, each with its sign. It runs as a `gain` block of ±1."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from rtctl.contract import FieldError
from rtctl.contract.block import BlockOptions
from rtctl.contract.kernel import Site
from rtctl.kernels.blocks import gain
from rtctl.kernels.blocks.common import MAX_INPUTS
from rtctl.units.dimensions import units_match

_SIGNS_IN_TEXT = {"+": 1, "-": -1}
_SIGNS_IN_LIST = _SIGNS_IN_TEXT | {"1": 1, "+1": 1, "1.0": 1, "+1.0": 1, "-1": -1, "-1.0": -1}


def _parse_signs(value: object) -> list[int]:
    """Reads text such as "+-", or a list such as [1, -1]."""
    if isinstance(value, list | tuple):
        items = list(value)
        known_signs = _SIGNS_IN_LIST
    else:
        items = [character for character in str(value) if character not in " ,"]
        known_signs = _SIGNS_IN_TEXT
    spellings = [_normalise_sign(item) for item in items]
    if not set(spellings) <= known_signs.keys():
        raise ValueError('is not a list of signs: write it like "+-" or [1, -1]')
    return [known_signs[spelling] for spelling in spellings]


def _normalise_sign(item: object) -> str:
    if item == [None]:  # in a list of one item a line, YAML takes a bare minus for a further list
        return "-"
    return str(item).strip().replace("−", "-").replace("–", "-")


class SumOptions(BlockOptions):
    signs: Annotated[tuple[int, ...], BeforeValidator(_parse_signs)] | None = None

    def gains_at(self, site: Site) -> dict[str, object]:
        signs = (1,) * site.inputs if self.signs is None else self.signs
        if len(signs) != site.inputs:
            raise FieldError(
                "signs", f"needs a sign for each input: give {site.inputs}, not {len(signs)}"
            )
        return {"count": site.inputs, "weights": np.pad(signs, (0, MAX_INPUTS - site.inputs))}

    def unit_from(self, inputs: Sequence[str]) -> str:
        sum_unit = next((unit for unit in inputs if unit), "")
        for index, unit in enumerate(inputs):
            if not units_match(unit, sum_unit):
                hint = "put a gain block before one of them"
                raise FieldError(
                    f"inputs.{index}", f"is in {unit}, and cannot be added to {sum_unit}: {hint}"
                )
        return sum_unit


step = replace(gain.step, options=SumOptions)
