"""The values that a study gives to keys of its experiment and rig."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rtctl.config.document import Change
from rtctl.config.overrides import full_keys
from rtctl.model.experiment import Experiment
from rtctl.model.keys import Key
from rtctl.model.variation import SAMPLES, Parameter, Setting
from rtctl.numerics.rounding import rounded
from rtctl.units.dimensions import quantity
from rtctl.units.quantities import refuse_mixed_units

TABLE_DIGITS = (
    12  # of a value that a study works out, so that its table shows 0.3 and not 0.30000000000000004
)
_LINEAR_WIDTH = 4.0  # as wide, to the search, as a range of 1 to 55 is on the log scale


@dataclass(frozen=True)
class Interval:
    """Of one key, as numbers in the unit of its resolved form."""

    key: Key
    place: str
    low: float
    high: float
    unit: str = ""  # what must follow the number: "rad/s", "samples" or nothing

    def change(self, value: float) -> Change:
        return Change(self.key, with_unit(value, self.unit), self.place)

    @property
    def sign(self) -> int:
        """Of all its values, or 0 if it holds 0."""
        if self.low > 0:
            return 1
        if self.high < 0:
            return -1
        return 0

    def on_scale(self, value: float) -> float:
        """The scale of a search: logarithmic where the sign allows that, else linear. It rises with the value."""
        if self.sign:
            return self.sign * math.log(abs(value))
        return _LINEAR_WIDTH * (value - self.low) / (self.high - self.low)

    def value_at(self, coordinate: float) -> float:
        """The inverse of `on_scale`."""
        if self.sign:
            return self.sign * math.exp(self.sign * coordinate)
        return self.low + coordinate / _LINEAR_WIDTH * (self.high - self.low)


@dataclass(frozen=True)
class ParameterRange:
    """Of one number that a study varies."""

    parameter: Parameter
    low: float
    high: float
    unit: str  # as a `Setting` has it
    source: str  # the line of the study

    def setting_at(self, share: float) -> Setting:
        """`share` runs from 0 at the low end to 1 at the high one."""
        value = rounded(self.low + share * (self.high - self.low), TABLE_DIGITS)
        return Setting(self.parameter, value, self.unit, self.source)


@dataclass(frozen=True)
class Dimension:
    """One key of a grid."""

    name: str
    size: int
    changes: Callable[[], list[Change]]  # made only once the study's size has been accepted


def value_under(section: Any, key: Key) -> Any:
    """None if there is none."""
    try:
        for part in key:
            section = section[part]
    except (LookupError, TypeError):
        return None
    return section


def with_unit(value: float, unit: str) -> str:
    """As a user would write it."""
    return f"{value!r} {unit}".strip()


def number_and_unit(value: Any) -> tuple[Any, str]:
    """A resolved value, as a number if it is one, and the unit that must be written after it."""
    if isinstance(value, dict) and value.get("type") == "constant":
        value = value["value"]
    if isinstance(value, str):
        number, _, unit = value.partition(" ")
        if unit in ("rad/s", SAMPLES):
            return float(number), unit
    return value, ""


def resolved_value(experiment: Experiment, change: Change) -> tuple[Any, str]:
    """What a change came to in the experiment that was loaded with it."""
    keys = {"rig": experiment.rig.resolved()} if change.key[0] == "rig" else experiment.resolved()
    key = change.key
    axes = list(experiment.rig.axes)
    values = [value_under(keys, place) for place in full_keys(key, axes)]
    if None in values:  # the resolved form has moved it under the axes
        section = key[:2] if key[1:2] == ("driver",) else key[:1]
        values = [
            value_under(keys, (*section, "axes", axis, *key[len(section) :])) for axis in axes
        ]
    if values[0] is None or any(
        value != values[0] for value in values
    ):  # some axes have a value of their own
        with suppress(ValueError):
            return float(quantity(change.value)), ""
        return change.value, ""
    return number_and_unit(values[0])


def beside_bare_numbers(value: Any) -> Any:
    """For an element of a resolved array, whose others are bare: "2 V/mm" would be ambiguous there, and SI is not."""
    try:
        refuse_mixed_units([1, value])
    except ValueError:
        with suppress(ValueError):
            converted = quantity(value)
            return f"{float(converted)!r} {converted.unit}"
    return value
