"""What a preamble says of the rows below it."""

import re
from dataclasses import dataclass, field

from rtctl.tables.said import said_step
from rtctl.tables.titles import name_and_unit
from rtctl.tables.units import known

TIME_UNIT = re.compile(r"(?i)(horizontal|h|x|x[-_ ]?axis|time)[-_ ]?units?:?")
UNITS = re.compile(r"(?i)(vertical|v|y|y[-_ ]?axis|physical|engineering)?[-_ ]?(units?|einheit(en)?)(_label)?:?")
_SOURCE = re.compile(r"(?i)source|channel")
_SETTING = re.compile(r"([^\W\d][^:=,;\t]{0,60}+)[\s:=,;]++(?:CH[0-9]:)?([^\s:=,;][^:=;\t]{0,30})")
_AMOUNT = re.compile(r"([-+]?[0-9]++(?:[.,][0-9]++)?(?:[eE][-+]?[0-9]++)?)[ ,]?([^\s\d,]*)")


@dataclass
class Settings:
    steps: dict[str, float] = field(default_factory=dict)
    time_unit: str = ""
    unit: str = ""  # of the signals
    source: str = ""  # the name of the only one

    def take(self, line: str, delimiter: str) -> bool:
        """Whether the line holds a setting that is used."""
        match = _SETTING.match(line[:200].replace('"', "").strip(" \t,;"))
        if not match:
            return False
        key, value = match[1].strip(), match[2].partition(",")[0].strip() if delimiter == "," else match[2].strip()
        name, unit = name_and_unit(key)
        amount = _AMOUNT.match(value)
        if TIME_UNIT.fullmatch(key) and known(value):
            self.time_unit = value
        elif UNITS.fullmatch(key) and known(value):
            self.unit = value
        elif _SOURCE.fullmatch(key):
            self.source = value
        elif amount and (step := said_step(name, float(amount[1].replace(",", ".")), amount[2] or unit)):
            self.steps[f'"{key}"'] = step
        else:
            return False
        return True
