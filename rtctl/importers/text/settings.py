"""What a preamble says of the rows below it."""

import re
from dataclasses import dataclass, field

from rtctl.importers.sample_rate_hints import decimated, said_step, says_decimation
from rtctl.importers.titles import name_and_unit
from rtctl.importers.units import known

TIME_UNIT = re.compile(r"(?i)(horizontal|h|x|x[-_ ]?axis|time)[-_ ]?units?:?")
UNITS = re.compile(
    r"(?i)(vertical|v|y|y[-_ ]?axis|physical|engineering)?[-_ ]?(units?|einheit(en)?)(_label)?:?"
)
_SOURCE = re.compile(r"(?i)source|channel")
_SETTING = re.compile(r"([^\W\d][^:=,;\t]{0,60}+)[\s:=,;]++(?:CH[0-9]:)?([^\s:=,;][^:=;\t]{0,30})")
_AMOUNT = re.compile(r"([-+]?[0-9]++(?:[.,][0-9]++)?(?:[eE][-+]?[0-9]++)?)[ ,]?([^\s\d,]*)")

_NEXT_CELL = re.compile(r" *[,;\t] *[\[(]?([^\s\d,;\])]++)")
_THOUSANDS = re.compile(
    r"(?<![\w.])[1-9][0-9]{0,2}([,.' ])[0-9]{3}(?:\1[0-9]{3})*+(?= ?(?:Hz|Sa?/s|sps))"
)


@dataclass
class Settings:
    marks: set[str] = field(default_factory=set)  # the decimal marks that the rows may have
    stated_steps: dict[str, float] = field(default_factory=dict)
    decimation: tuple[str, float] = ("", 1.0)
    time_unit: str = ""
    unit: str = ""  # of the signals
    source: str = ""  # the name of the only one

    @property
    def steps(self) -> dict[str, float]:
        return self.stated_steps | decimated(self.stated_steps, *self.decimation)

    def take(self, line: str, delimiter: str) -> bool:
        """Whether the line holds a setting that is used."""
        line = _THOUSANDS.sub(self._ungrouped, line[:200].replace('"', "").strip(" \t,;"))
        match = _SETTING.match(line)
        if not match:
            return False
        key, value = (
            match[1].strip(),
            match[2].partition(",")[0].strip() if delimiter == "," else match[2].strip(),
        )
        name, unit = name_and_unit(key)
        amount = _AMOUNT.match(value)
        number = float(amount[1].replace(",", ".")) if amount else 0.0
        follows = _NEXT_CELL.match(line, match.start(2) + len(value))
        if TIME_UNIT.fullmatch(key) and known(value):
            self.time_unit = value
        elif UNITS.fullmatch(key) and known(value):
            self.unit = value
        elif _SOURCE.fullmatch(key):
            self.source = value
        elif says_decimation(name) and number > 1:
            self.decimation = (f'"{key}"', number)
        elif amount and (
            step := _step(name, number, amount[2] or unit, follows[1] if follows else "")
        ):
            self.stated_steps[f'"{key}"'] = step
        else:
            return False
        return True

    def _ungrouped(self, match: re.Match[str]) -> str:
        """A rate of "1,000 Hz" is a thousand, unless the rows may have that decimal mark."""
        may_be_decimal = match[1] in self.marks and match[0].count(match[1]) == 1
        return match[0] if may_be_decimal else match[0].replace(match[1], "")


def _step(name: str, number: float, unit: str, next_cell: str) -> float | None:
    """The unit may have a cell of its own."""
    return (None if unit else said_step(name, number, next_cell)) or said_step(name, number, unit)
