"""An entry of `expect`: a bound on one metric over a span of time."""

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from rtctl.analysis.metrics import UNITS
from rtctl.config.document import Document
from rtctl.config.validation import validate
from rtctl.contract import FieldError, Options
from rtctl.contract.options import ANY_CASE
from rtctl.contract.units import AxisUnits, Delay, Duration, in_units, parse_quantity
from rtctl.errors import InputError, suggest
from rtctl.log.layout import Layout, qualified


def _known(metric: str) -> str:
    if metric not in UNITS:
        raise ValueError(f'"{metric[:40]}" is not a metric: {suggest(metric, UNITS)}')
    return metric


Metric = Annotated[str, ANY_CASE, AfterValidator(_known)]


class Expectation(Options):
    metric: Metric
    axis: str | None = None
    start: Delay = Field(0.0, alias="from")
    end: Duration | None = Field(None, alias="to")
    min: float | None = None
    max: float | None = None

    @field_validator("min", "max", mode="before")
    @classmethod
    def _in_the_metrics_unit(cls, value: Any, info: ValidationInfo) -> float | None:
        return parse_quantity(value, UNITS[info.data["metric"]]) if "metric" in info.data else None

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        if self.min is None and self.max is None:
            raise FieldError("max", "is missing: give max, min or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise FieldError("min", "is above max, so this can never hold: swap them")
        if self.end is not None and self.end <= self.start:
            raise FieldError("to", "is not after from: swap them")
        return self

    @property
    def name(self) -> str:
        return qualified(self.axis or "", self.metric)

    @property
    def span(self) -> tuple[float, float]:
        return self.start, math.inf if self.end is None else self.end

    def holds(self, value: float | None) -> bool:
        """A metric with no data never holds."""
        if value is None:
            return False
        return (self.min is None or value >= self.min) and (self.max is None or value <= self.max)


def read_expectations(document: Document, layout: Layout) -> tuple[Expectation, ...]:
    """Each in the units of its axis, which is filled in where the rig has only one."""
    expectations = []
    for index, data in enumerate(document.data.get("expect") or ()):
        key = ("expect", index)
        named = data.get("axis") if isinstance(data, dict) else None
        try:
            axis = layout.axis(None if named is None else str(named), flag="axis")
        except InputError as error:
            raise document.error((*key, "axis"), str(error).removeprefix("axis: ")) from None
        with in_units(AxisUnits(axis.position_unit, axis.output_unit)):
            entry = validate(Expectation, data, document, key)
        if entry.metric.endswith("_error") and not axis.has_reference:
            raise document.error((*key, "metric"), "the axis has no reference, so it has no error: give it one")
        expectations.append(entry.model_copy(update={"axis": axis.name or None}))
    return tuple(expectations)
