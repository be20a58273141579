"""The `lowpass` filter: Butterworth of any order, or second order with any damping ratio.

It is prewarped, so that its response is exact at the cutoff.
"""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from rtctl.contract import FieldError, Frequency, Unit
from rtctl.kernels.filters.options import LinearOptions, prewarped_step
from rtctl.kernels.filters.realisation import LinearSystem, connect_in_series, section


class LowpassOptions(LinearOptions):
    cutoff: Frequency
    order: Annotated[int, Field(ge=1, le=16)] | None = None  # 1, or 2 with a damping ratio
    damping_ratio: Annotated[float, Field(gt=0, le=100), Unit("%")] | None = None

    @model_validator(mode="after")
    def _check_damping_ratio(self) -> Self:
        if self.damping_ratio and self.order not in (None, 2):
            raise FieldError(
                "damping_ratio", "belongs to the order 2 alone: remove it, for a Butterworth filter"
            )
        return self

    def system(self, period: float) -> LinearSystem:
        w = self.cutoff
        order = self.order or (2 if self.damping_ratio else 1)
        sections = []
        for pair in range(order // 2):
            butterworth_ratio = math.sin(math.pi * (pair + 0.5) / order)
            damping_ratio = self.damping_ratio or butterworth_ratio
            sections.append(section([w * w], [1, 2 * damping_ratio * w, w * w]))
        if order % 2:
            sections.append(section([w], [1, w]))
        step = prewarped_step("cutoff", w, period)
        return connect_in_series(continuous.discretise_tustin(step) for continuous in sections)
