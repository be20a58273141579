"""The sum of signals of one unit, each with its sign."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from rtctl.contract import FieldError
from rtctl.contract.block import BlockOptions
from rtctl.contract.kernel import Site
from rtctl.kernels.blocks import gain
from rtctl.kernels.blocks.common import MOST_INPUTS
from rtctl.units.dimensions import fits

_SIGNS = dict.fromkeys(("+", "1", "+1", "1.0", "+1.0"), 1) | dict.fromkeys(("-", "-1", "-1.0"), -1)


def _signs(value: Any) -> list[int]:
    items = (
        value
        if isinstance(value, list | tuple)
        else [sign for sign in str(value) if sign not in " ,"]
    )
    # In a list of one item a line, YAML takes a bare minus for a further list.
    written = [
        "-" if item == [None] else str(item).strip().replace("−", "-").replace("–", "-")
        for item in items
    ]
    if not set(written) <= (_SIGNS.keys() if items is value else {"+", "-"}):
        raise ValueError('is not a list of signs: write it like "+-" or [1, -1]')
    return [_SIGNS[sign] for sign in written]


class Keys(BlockOptions):
    signs: Annotated[tuple[int, ...], BeforeValidator(_signs)] | None = None

    def gains_at(self, site: Site) -> dict[str, Any]:
        signs = (1,) * site.inputs if self.signs is None else self.signs
        if len(signs) != site.inputs:
            raise FieldError(
                "signs", f"needs a sign for each input: give {site.inputs}, not {len(signs)}"
            )
        return {"count": site.inputs, "weights": np.pad(signs, (0, MOST_INPUTS - site.inputs))}

    def unit_from(self, inputs: Sequence[str]) -> str:
        first = next(filter(None, inputs), "")
        for index, unit in enumerate(inputs):
            if not fits(unit, first):
                mend = "put a gain block before one of them"
                raise FieldError(
                    f"inputs.{index}", f"is in {unit}, and cannot be added to {first}: {mend}"
                )
        return first


step = replace(gain.step, options=Keys)
