"""The ranges of values that a study gives to keys of its experiment and rig."""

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

# Computed values are rounded, so that a study's table shows 0.3 and not 0.30000000000000004.
TABLE_DIGITS = 12
_LINEAR_WIDTH = 4.0  # as wide, to the search, as a range of 1 to 55 is on the log scale


@dataclass(frozen=True)
class Interval:
    """The range of one key, as numbers in the unit of its resolved form."""

    key: Key
    place: str
    low: float
    high: float
    unit: str = ""  # what must follow the number: "rad/s", "samples" or nothing

    def change(self, value: float) -> Change:
        return Change(self.key, with_unit(value, self.unit), self.place)

    @property
    def sign(self) -> int:
        """The sign of all its values, or 0 if it holds 0."""
        if self.low > 0:
            return 1
        if self.high < 0:
            return -1
        return 0

    def on_scale(self, value: float) -> float:
        """Returns a value's coordinate in a search, which rises with the value.

        The scale is logarithmic if the interval does not hold 0, and else linear.
        """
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
    """The range of one number that a study's `vary` names."""

    parameter: Parameter
    low: float
    high: float
    unit: str  # as a `Setting` has it
    source: str  # the line of the study

    def setting_at(self, fraction: float) -> Setting:
        """Returns the setting at a `fraction` of the way from the low end to the high one."""
        value = rounded(self.low + fraction * (self.high - self.low), TABLE_DIGITS)
        return Setting(self.parameter, value, self.unit, self.source)


@dataclass(frozen=True)
class Dimension:
    """One key of a grid."""

    name: str
    size: int
    changes: Callable[[], list[Change]]  # made only once the study's size has been accepted


def value_under(section: Any, key: Key) -> Any:
    """Returns the value at `key` in nested dicts and lists, or None if there is none."""
    try:
        for part in key:
            section = section[part]
    except (LookupError, TypeError):
        return None
    return section


def with_unit(value: float, unit: str) -> str:
    """Returns a quantity as a user would write it."""
    return f"{value!r} {unit}".strip()


def number_and_unit(value: Any) -> tuple[Any, str]:
    """Splits a resolved value into a number, if it is one, and the unit to write after it."""
    if isinstance(value, dict) and value.get("type") == "constant":
        value = value["value"]
    if isinstance(value, str):
        number, _, unit = value.partition(" ")
        if unit in ("rad/s", SAMPLES):
            return float(number), unit
    return value, ""


def resolved_value(experiment: Experiment, change: Change) -> tuple[Any, str]:
    """Returns what a change came to in the experiment loaded with it, as `number_and_unit` does."""
    key = change.key
    resolved = {"rig": experiment.rig.resolved()} if key[0] == "rig" else experiment.resolved()
    axes = list(experiment.rig.axes)
    values = [value_under(resolved, full_key) for full_key in full_keys(key, axes)]
    if None in values:  # The resolved form has moved it under the axes.
        depth = 2 if key[1:2] == ("driver",) else 1
        axis_keys = [(*key[:depth], "axes", axis, *key[depth:]) for axis in axes]
        values = [value_under(resolved, axis_key) for axis_key in axis_keys]
    axes_differ = any(value != values[0] for value in values)
    if values[0] is not None and not axes_differ:
        return number_and_unit(values[0])
    try:
        return float(quantity(change.value)), ""
    except ValueError:
        return change.value, ""


def beside_bare_numbers(value: object) -> object:
    """Returns a value in a form that can stand in a resolved list, among bare numbers.

    "2 V/mm" would make those ambiguous, so it is converted to SI.
    """
    try:
        refuse_mixed_units([1, value])
    except ValueError:
        with suppress(ValueError):
            converted = quantity(value)
            return f"{float(converted)!r} {converted.unit}"
    return value
