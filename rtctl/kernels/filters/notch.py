"""(s² + 2 depth width ω s + ω²)/(s² + 2 width ω s + ω²), exact at ω."""

import re
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from rtctl.contract import Frequency, Unit
from rtctl.kernels.filters.options import LinearOptions, prewarped
from rtctl.kernels.filters.realisation import Linear, section
from rtctl.units.quantities import parse_quantity


def _gain_or_decibels(value: Any) -> float:
    decibels = re.fullmatch(r"(.*)(?:db|decibels?)", str(value).strip(), re.I)
    depth = (
        10 ** (min(parse_quantity(decibels[1], ""), 20) / 20)
        if decibels
        else parse_quantity(value, "%")
    )
    if not 0 <= depth <= 1:
        raise ValueError('is the gain at the notch, from 0 to 1: write it like 0.1 or "-20 dB"')
    return depth


class Keys(LinearOptions):
    frequency: Frequency
    depth: Annotated[float, PlainValidator(_gain_or_decibels)] = 0.1
    width: Annotated[float, Field(gt=0, le=10), Unit("%")] = 0.5

    def system(self, period: float) -> Linear:
        w = self.frequency
        shape = section([1, 2 * self.depth * self.width * w, w * w], [1, 2 * self.width * w, w * w])
        return shape.by_tustin(prewarped("frequency", w, period))
