"""Reads the settings above the rows, such as "Sample Interval, 1e-3" or "Vertical Units: V"."""

import re
from dataclasses import dataclass, field

from rtctl.importers.metadata import DECIMATION_NAME, step_from_setting, steps_after_decimation
from rtctl.importers.titles import split_title
from rtctl.units.records import parse_record_unit

TIME_UNIT_KEY = re.compile(r"(?i)(horizontal|h|x|x[-_ ]?axis|time)[-_ ]?units?:?")
UNIT_KEY = re.compile(
    r"(?i)(vertical|v|y|y[-_ ]?axis|physical|engineering)?[-_ ]?(units?|einheit(en)?)(_label)?:?"
)
SOURCE_KEY = re.compile(r"(?i)source|channel")

_MAX_LENGTH = 200  # characters of a line that are looked at
_SETTING = re.compile(
    r"(?P<key>[^\W\d][^:=,;\t]{0,60}+)[\s:=,;]++(?:CH[0-9]:)?(?P<value>[^\s:=,;][^:=;\t]{0,30})"
)
_AMOUNT = re.compile(
    r"(?P<number>[-+]?[0-9]++(?:[.,][0-9]++)?(?:[eE][-+]?[0-9]++)?)[ ,]?(?P<unit>[^\s\d,]*)"
)
_WORD_IN_NEXT_CELL = re.compile(r" *[,;\t] *[\[(]?([^\s\d,;\])]++)")
_RATE_WITH_THOUSANDS = re.compile(
    r"(?<![\w.])[1-9][0-9]{0,2}([,.' ])[0-9]{3}(?:\1[0-9]{3})*+(?= ?(?:Hz|Sa?/s|sps))"
)


@dataclass
class Settings:
    """What the lines that were given to `take` say of the rows."""

    decimal_marks: set[str] = field(default_factory=set)  # that the rows may have
    stated_steps: dict[str, float] = field(default_factory=dict)  # s, by the quoted key
    decimation_key: str = ""
    decimation: float = 1.0
    time_unit: str = ""
    signal_unit: str = ""
    signal_name: str = ""  # for a table that has only one

    @property
    def steps(self) -> dict[str, float]:
        """Every time step that the settings may mean, in s."""
        decimated = steps_after_decimation(self.stated_steps, self.decimation_key, self.decimation)
        return self.stated_steps | decimated

    def take(self, line: str, delimiter: str) -> bool:
        """Stores the line's setting, and returns whether it has one that is of use."""
        line = line[:_MAX_LENGTH].replace('"', "").strip(" \t,;")
        line = _RATE_WITH_THOUSANDS.sub(self._remove_thousands_separators, line)
        setting = _SETTING.match(line)
        if not setting:
            return False
        key = setting["key"].strip()
        value = setting["value"].strip()
        if delimiter == ",":
            value = value.partition(",")[0].strip()
        if TIME_UNIT_KEY.fullmatch(key) and parse_record_unit(value):
            self.time_unit = value
        elif UNIT_KEY.fullmatch(key) and parse_record_unit(value):
            self.signal_unit = value
        elif SOURCE_KEY.fullmatch(key):
            self.signal_name = value
        else:
            rest_of_line = line[setting.start("value") + len(value) :]
            return self._take_number(key, value, rest_of_line)
        return True

    def _take_number(self, key: str, value: str, rest_of_line: str) -> bool:
        """Stores a decimation, a step or a rate. A unit may be in the value, key or next cell."""
        amount = _AMOUNT.match(value)
        if not amount:
            return False
        name, unit_in_key = split_title(key)
        number = float(amount["number"].replace(",", "."))
        if DECIMATION_NAME.fullmatch(name) and number > 1:
            self.decimation_key = f'"{key}"'
            self.decimation = number
            return True
        unit = amount["unit"] or unit_in_key
        step = step_from_setting(name, number, unit)
        next_cell = _WORD_IN_NEXT_CELL.match(rest_of_line)
        if next_cell and not unit:
            step = step_from_setting(name, number, next_cell[1]) or step
        if not step:
            return False
        self.stated_steps[f'"{key}"'] = step
        return True

    def _remove_thousands_separators(self, match: re.Match[str]) -> str:
        """Takes a rate of "1,000 Hz" for a thousand, unless the rows may have that decimal mark."""
        number, separator = match.group(0, 1)
        if separator in self.decimal_marks and number.count(separator) == 1:
            return number
        return number.replace(separator, "")
