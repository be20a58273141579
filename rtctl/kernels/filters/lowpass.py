"""A Butterworth low-pass, or one of second order with any damping. It is exact at its cutoff."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from rtctl.contract import FieldError, Frequency, Unit
from rtctl.kernels.filters.options import LinearOptions, prewarped
from rtctl.kernels.filters.realisation import Linear, chain, section


class Keys(LinearOptions):
    cutoff: Frequency
    order: Annotated[int, Field(ge=1, le=16)] | None = None  # 1, or 2 with a damping ratio
    damping_ratio: Annotated[float, Field(gt=0, le=100), Unit("%")] | None = None

    @model_validator(mode="after")
    def _damping_fits(self) -> Self:
        if self.damping_ratio and self.order not in (None, 2):
            raise FieldError(
                "damping_ratio", "belongs to the order 2 alone: remove it, for a Butterworth filter"
            )
        return self

    def system(self, period: float) -> Linear:
        w, order = self.cutoff, self.order or (2 if self.damping_ratio else 1)
        ratios = [
            self.damping_ratio or math.sin(math.pi * (k + 0.5) / order) for k in range(order // 2)
        ]
        sections = [section([w * w], [1, 2 * ratio * w, w * w]) for ratio in ratios]
        if order % 2:
            sections.append(section([w], [1, w]))
        return chain(each.by_tustin(prewarped("cutoff", w, period)) for each in sections)
