"""What a record's output column measures, by its unit and its name."""

import re
from typing import NamedTuple

from rtctl.analysis.measurement import Measured
from rtctl.errors import InputError, printable
from rtctl.importers.table import RawColumn, Sheet
from rtctl.importers.units import known

_GRAVITIES = {"g": 9.80665, "G": 9.80665, "mg": 9.80665e-3}
_TURNS_A_MINUTE = re.compile(r"(?i)rpm|(1|u|r|tr|об)/(min|мин)|min\^?(-1|⁻¹)")
_PER_TIME = re.compile(r"(?i).+(/| per ) ?(m?s|sec|second|min|sample)")
_PER_TIME_SQUARED = re.compile(r"(?i).+/ ?(s|sec)(\^?2|²|/s)")
_NAMED = {
    Measured.ACCELERATION: re.compile(r"(?i)accel|beschl|(?<![a-z])acc(?![a-z])"),
    Measured.SPEED: re.compile(
        r"(?i)speed|veloc|drehzahl|geschw|tacho|gyro|omega|(?<![a-z])(vel|rpm|spd)(?![a-z])"
    ),
    Measured.POSITION: re.compile(
        r"(?i)pos|angle|theta|displ|deflect|travel|winkel|height|(?<![a-z])weg"
    ),
}


class OutputUnit(NamedTuple):
    measures: Measured
    position_unit: str | None  # m or rad, if the unit is known
    factor: float  # to SI


def parse_measures(word: str | None) -> Measured | None:
    words = {kind.word: kind for kind in Measured}
    if word is not None and word.lower() not in words:
        raise InputError(
            f'--measures: "{printable(word)}" is not known: choose from {", ".join(words)}'
        )
    return None if word is None else words[word.lower()]


def output_unit(written: str) -> OutputUnit | None:
    """None for a unit that is not one of motion, such as a sensor's volts."""
    written = written.strip()
    if written in _GRAVITIES:
        return OutputUnit(Measured.ACCELERATION, "m", _GRAVITIES[written])
    unit = known("rev/min" if _TURNS_A_MINUTE.fullmatch(written) else written)
    for measures in Measured:
        for position_unit in ("m", "rad"):
            if unit and unit.si == getattr(known(measures.unit(position_unit)), "si", None):
                return OutputUnit(measures, position_unit, unit.factor)
    if _PER_TIME_SQUARED.fullmatch(written):
        return OutputUnit(Measured.ACCELERATION, None, 1.0)
    return OutputUnit(Measured.SPEED, None, 1.0) if _PER_TIME.fullmatch(written) else None


def stated_measures(
    sheet: Sheet, column: RawColumn, by_unit: Measured | None, given: Measured | None
) -> Measured | None:
    """From the column's unit, or from `--measures`. None if nothing says.

    A name is too weak a sign to fit by, but strong enough to forbid the default.
    """
    label = sheet.label(column)
    if by_unit is not None and given not in (None, by_unit):
        flag = sheet.choices.unit_flag(sheet.handle(column), "UNIT")
        raise sheet.error(
            f"by its unit, {label} measures {by_unit.word}: drop --measures, or give {flag}"
        )
    if by_unit is not None or given is not None:
        return given if by_unit is None else by_unit
    name = column.name.rpartition(".")[2]
    named = next((kind for kind, pattern in _NAMED.items() if pattern.search(name)), None)
    if named in (Measured.SPEED, Measured.ACCELERATION):
        flag = sheet.choices.unit_flag(sheet.handle(column), "UNIT")
        raise sheet.error(
            f"{label} states no unit of motion, and by its name is no position: "
            f"give --measures {named.word}, or {flag}. If it is a position, give --measures position"
        )
    return named
