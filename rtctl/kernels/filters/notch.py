"""The `notch` filter, (s² + 2 depth width ω s + ω²)/(s² + 2 width ω s + ω²).

`depth` is its gain at ω, and `width` the damping ratio of its poles.
It is prewarped, so that its response is exact at ω.
"""

import re
from typing import Annotated

from pydantic import Field, PlainValidator

from rtctl.contract import Frequency, Unit
from rtctl.kernels.filters.options import LinearOptions, prewarped_step
from rtctl.kernels.filters.realisation import LinearSystem, section
from rtctl.units.quantities import parse_quantity

_MAX_DECIBELS = 20  # caps the exponent, so that a huge value is refused and does not overflow


def _parse_depth(value: object) -> float:
    """Reads a gain that is written as a number, a percentage or decibels."""
    match = re.fullmatch(r"(.*)(?:db|decibels?)", str(value).strip(), re.IGNORECASE)
    if match:
        decibels = min(parse_quantity(match[1], ""), _MAX_DECIBELS)
        depth = 10 ** (decibels / 20)
    else:
        depth = parse_quantity(value, "%")
    if not 0 <= depth <= 1:
        raise ValueError('is the gain at the notch, from 0 to 1: write it like 0.1 or "-20 dB"')
    return depth


class NotchOptions(LinearOptions):
    frequency: Frequency
    depth: Annotated[float, PlainValidator(_parse_depth)] = 0.1
    width: Annotated[float, Field(gt=0, le=10), Unit("%")] = 0.5

    def system(self, period: float) -> LinearSystem:
        w = self.frequency
        numerator = [1, 2 * self.depth * self.width * w, w * w]
        denominator = [1, 2 * self.width * w, w * w]
        return section(numerator, denominator).discretise_tustin(
            prewarped_step("frequency", w, period)
        )
