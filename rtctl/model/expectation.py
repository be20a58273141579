"""An entry of `expect`: a bound on one metric over a span of time."""

import math
from typing import Annotated, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from rtctl.analysis.metrics import METRIC_UNITS
from rtctl.contract import FieldError, Options
from rtctl.contract.options import ANY_CASE
from rtctl.errors import suggest
from rtctl.log.layout import qualified_name
from rtctl.units.quantities import Delay, Duration, parse_quantity


def _check_metric(metric: str) -> str:
    if metric not in METRIC_UNITS:
        raise ValueError(f'"{metric[:40]}" is not a metric: {suggest(metric, METRIC_UNITS)}')
    return metric


Metric = Annotated[str, ANY_CASE, AfterValidator(_check_metric)]


class Expectation(Options):
    metric: Metric
    axis: str | None = None
    start: Delay = Field(0.0, alias="from")
    end: Duration | None = Field(None, alias="to")
    min: float | None = None
    max: float | None = None

    @field_validator("min", "max", mode="before")
    @classmethod
    def _parse_bound(cls, value: object, info: ValidationInfo) -> float | None:
        if "metric" not in info.data:  # The metric has been refused, so the unit is unknown.
            return None
        return parse_quantity(value, METRIC_UNITS[info.data["metric"]])

    @model_validator(mode="after")
    def _check_can_hold(self) -> Self:
        if self.min is None and self.max is None:
            raise FieldError("max", "is missing: give max, min or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise FieldError("min", "is above max, so this can never hold: swap them")
        if self.end is not None and self.end <= self.start:
            raise FieldError("to", "is not after from: swap them")
        return self

    @property
    def name(self) -> str:
        return qualified_name(self.axis or "", self.metric)

    @property
    def span(self) -> tuple[float, float]:
        return self.start, math.inf if self.end is None else self.end

    def holds(self, value: float | None) -> bool:
        """Returns whether a value lies within the bounds. None, for no data, never does."""
        if value is None:
            return False
        return (self.min is None or value >= self.min) and (self.max is None or value <= self.max)
