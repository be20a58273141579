"""The ports and the keys that several blocks have."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from rtctl.contract import Array, FieldError, Input, Metres, Output, Ports, Unit
from rtctl.contract.block import INPUT, BlockOptions
from rtctl.units.dimensions import Quantity, fits, product, quantity, stated_unit, unknown_words
from rtctl.units.quantities import AxisUnits, in_units, means_no_limit

MOST_INPUTS = 32

ForEachInput = Annotated[NDArray[np.float64], Array(MOST_INPUTS)]
Limit = Annotated[float, Unit("", unbounded=True)]


class OneInput(Ports):
    input: Input
    output: Output


class SeveralInputs(Ports):
    inputs: Annotated[ForEachInput, INPUT]
    output: Output


def _none(value: Any) -> Any:
    """No limit, on either side."""
    return None if means_no_limit(str(value).strip().removeprefix("-")) else value


def _spelled(cutoff: float) -> str:
    return "none" if cutoff == math.inf else f"{cutoff!r} rad/s"


Cutoff = Annotated[float, Field(gt=0), Unit("rad/s", unbounded=True), PlainSerializer(_spelled)]
_Bound = Annotated[Metres | None, BeforeValidator(_none)]


class InOwnUnit(BlockOptions):
    """Its `Metres` stand for the unit of its output. Without a `unit`, the first value that has one gives it."""

    in_own_unit: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="wrap")
    @classmethod
    def _read_in_own_unit(cls, data: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(data, dict):
            return validate(data)
        if not data.get("unit"):
            data = data | {
                "unit": next(
                    filter(None, (_written_unit(k, data.get(k)) for k in cls.in_own_unit)), ""
                )
            }
        try:
            unit = stated_unit(str(data["unit"]))
        except ValueError as error:
            raise FieldError("unit", str(error)) from None
        with in_units(AxisUnits(position=unit)):
            return validate(data)


def _written_unit(key: str, value: Any) -> str:
    for item in value if isinstance(value, list | tuple) else [value]:
        unit = ""
        with suppress(ValueError):  # its field says what is wrong with it
            unit = quantity(item).unit
        for word in sorted(unknown_words(unit)):
            raise FieldError(
                key,
                f'"{word}" is not a unit that rtctl knows: use SI, or state it as "unit: {word}"',
            )
        if unit:
            return unit
    return ""


class Clamped(InOwnUnit):
    in_own_unit = ("min", "max", "limits")

    min: _Bound = None
    max: _Bound = None
    limits: tuple[_Bound, _Bound] | None = None

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.limits and (self.min, self.max) != (None, None):
            raise FieldError(
                "limits",
                "cannot stand beside min or max: keep one form, or set limits.0 or limits.1",
            )
        lowest, highest = self.span().values()
        if not lowest < highest:
            key = "limits" if self.limits else "max"
            raise FieldError(
                key, f"{lowest:g} to {highest:g} is not a range: keep the lowest below the highest"
            )
        return self

    def span(self) -> dict[str, float]:
        low, high = self.limits or (self.min, self.max)
        return {
            "lowest": -math.inf if low is None else low,
            "highest": math.inf if high is None else high,
        }


def unit_of_terms(terms: Iterable[tuple[str, Quantity, str]], stated: str) -> str:
    """Of a sum of gains times signals. Each term is the gain's key, the gain, and the signal's unit."""
    found = stated
    for key, gain, signal in terms:
        for word in sorted(
            unknown_words(gain.unit) - unknown_words(signal) - unknown_words(stated)
        ):
            raise FieldError(
                key, f'"{word}" is not a unit that rtctl knows: use SI, or write a bare number'
            )
        unit = product(gain.unit, signal)
        if gain.unit and signal and not fits(unit or "%", found):
            gives = f"{gain.written} times {signal} gives {unit or 'a pure number'}"
            raise FieldError(
                key, f"{gives}, but the block's output is in {found}: mend its unit, or the input"
            )
        found = found or unit
    return found
