"""What a user may say about a record that does not say it itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rtctl.errors import InputError, printable
from rtctl.importers.units import known

MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True)
class Choices:
    time: str | int | None = None  # a column's name, or its number from 1
    rate: float | None = None
    time_unit: str | None = None
    units: Mapping[Any, str] = field(default_factory=dict)  # by column
    decimal: str | None = None  # for the columns that leave it in doubt
    titles: int | None = None  # the line that holds them; 0 for none
    as_keys: bool = False  # advice is for a YAML file, not for a command line

    def check(self) -> None:
        for other in ("time", "time_unit") if self.rate is not None else ():
            if getattr(self, other) is not None:
                raise InputError(
                    f"{self.flag(other)} and {self.flag('rate')} cannot stand together: drop one"
                )
        if self.time_unit is not None and getattr(known(self.time_unit), "si", None) != "s":
            raise self._error(
                "time_unit", self.time_unit, 'a unit of time: give one like ms, days or "0.1 ms"'
            )
        for unit in self.units.values():
            if not known(unit) and not unit.startswith("dB"):
                raise self._error(
                    "units", unit, 'a unit that rtctl knows: give one like mm, mV or "0.5 um"'
                )
        if self.decimal is not None and self.decimal not in MARKS:
            raise self._error("decimal", self.decimal, "a decimal mark: give point or comma")
        if self.titles is not None and self.titles < 0:
            raise self._error("titles", self.titles, "a line: count from 1, or give 0 for none")

    def _error(self, name: str, value: object, what: str) -> InputError:
        return InputError(printable(f'{self.flag(name)}: "{str(value)[:40]}" is not {what}'))

    def flag(self, name: str, value: object = "") -> str:
        """As the user would type it."""
        if self.as_keys:
            key = "period" if name == "rate" else name
            return f'the key "{key}"' if value == "" else f'"{key}: {value}"'
        return f"--{'unit' if name == 'units' else name.replace('_', '-')} {value}".strip()

    def unit_flag(self, column: str, unit: str) -> str:
        if self.as_keys:
            return f"\"units: {{'{column}': {unit}}}\""
        return (
            f"--unit {column}={unit}"
            if f"{column}{unit}".replace("_", "").isalnum()
            else f'--unit "{column}={unit}"'
        )
