"""What a user may say about a record that does not say it itself, by flags or by a table's keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rtctl.errors import InputError, printable
from rtctl.units.records import parse_record_unit, si_symbol_of

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices. Messages ask it how to spell the flag or key that they recommend."""

    time: str | int | None = None  # a column's name, or its number from 1
    rate: float | None = None  # Hz
    time_unit: str | None = None
    # By a column's name or number. A mapping's key type is invariant, and callers use either.
    units: Mapping[Any, str] = field(default_factory=dict)
    decimal: str | None = None  # the mark of the columns that leave it in doubt
    titles: int | None = None  # the line that holds them, from 1; 0 for none
    as_keys: bool = False  # whether hints are for a YAML file rather than for a command line

    def check(self) -> None:
        """Raises `InputError` for a choice that is invalid whatever the record holds."""
        for name, value in (("time", self.time), ("time_unit", self.time_unit)):
            if self.rate is not None and value is not None:
                raise InputError(
                    f"{self.flag(name)} and {self.flag('rate')} cannot stand together: drop one"
                )
        if self.time_unit is not None and si_symbol_of(self.time_unit) != "s":
            expected = 'a unit of time: give one like ms, days or "0.1 ms"'
            raise self._invalid_error("time_unit", self.time_unit, expected)
        for unit in self.units.values():
            if not parse_record_unit(unit) and not unit.startswith("dB"):
                expected = 'a unit that rtctl knows: give one like mm, mV or "0.5 um"'
                raise self._invalid_error("units", unit, expected)
        if self.decimal is not None and self.decimal not in DECIMAL_MARKS:
            expected = "a decimal mark: give point or comma"
            raise self._invalid_error("decimal", self.decimal, expected)
        if self.titles is not None and self.titles < 0:
            expected = "a line: count from 1, or give 0 for none"
            raise self._invalid_error("titles", self.titles, expected)

    def _invalid_error(self, name: str, value: object, expected: str) -> InputError:
        return InputError(printable(f'{self.flag(name)}: "{str(value)[:40]}" is not {expected}'))

    def flag(self, name: str, value: object = "") -> str:
        """Returns the flag or key for the field `name`, as the user would type it."""
        if self.as_keys:
            key = "period" if name == "rate" else name
            if value == "":
                return f'the key "{key}"'
            return f'"{key}: {value}"'
        option = "unit" if name == "units" else name.replace("_", "-")
        return f"--{option} {value}".strip()

    def unit_flag(self, column: str, unit: str) -> str:
        """Returns the flag or key that gives a column's unit, quoted for a shell if need be."""
        if self.as_keys:
            return f"\"units: {{'{column}': {unit}}}\""
        if f"{column}{unit}".replace("_", "").isalnum():
            return f"--unit {column}={unit}"
        return f'--unit "{column}={unit}"'
