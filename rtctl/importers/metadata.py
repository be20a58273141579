"""Recognises the settings, scalars and attributes that state a record's time step or its scale."""

import math
import re

from rtctl.units.records import parse_record_unit

_STEP_NAME = re.compile(
    r"(sampl(e|ing)|time)(interval|period|step)|sampl(e|ing)time|deltat|dt|ts|hresolution"
    r"|[xt]inc(rement)?|tinterval|increment"
)
_RATE_NAME = re.compile(r"(sampl(e|ing)|scan)(rate|freq|frequency)|fs|rate|abtastrate")
_RATE_UNIT = re.compile(r"(?P<prefix>[kKMG]?)(?:[hH][zZ]|Sa?/s|[sS][pP][sS]|/s)|1/s|")
_RATE_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_SMALLEST_VALUE = 1e-30  # anything less stands for zero

DECIMATION_NAME = re.compile(r"(?i)(decimation|down[-_ ]?sampl(e|ing))[-_ ]?(factor|ratio)?")
OFFSET_NAME = re.compile(r"(?i)(zero[-_ ]?)?offset")
_FACTOR_NAME = re.compile(
    r"(?i)(gain|scale|scaling|slope|multiplier|conversion|calibration|cal|lsb|ymult)[-_ ]?(factor)?"
)
# A factor that can only be meant for the values, where a "gain" may be an amplifier's setting.
CONVERSION_FACTOR_NAME = re.compile(
    r"(?i)(scale|scaling|conversion|calibration|cal)[-_ ]?factor|multiplier"
)


def step_from_setting(name: str, value: float, unit: str = "") -> float | None:
    """Returns the time step in s that a setting such as "Ts" or "Sample Rate" states, or None.

    Without a unit, a step is in s and a rate in Hz.
    """
    if not _SMALLEST_VALUE < value < math.inf:
        return None
    word = re.sub(r"[-_ ]", "", name).lower()
    if _STEP_NAME.fullmatch(word):
        step_unit = parse_record_unit(unit or "s")
        if step_unit and step_unit.si == "s":
            return value * step_unit.factor
    rate_unit = _RATE_UNIT.fullmatch(unit)
    if _RATE_NAME.fullmatch(word) and rate_unit:
        return 1 / (value * _RATE_PREFIXES.get(rate_unit["prefix"], 1.0))
    return None


def steps_after_decimation(steps: dict[str, float], name: str, factor: float) -> dict[str, float]:
    """Returns the second reading of each stated step, in a record with a decimation setting.

    Nothing says whether a step is the one before the decimation or after it.
    """
    if not 1 < factor < math.inf:
        return {}
    return {f"{setting} with {name}": step * factor for setting, step in steps.items()}


def is_factor_name(name: str) -> bool:
    """Returns whether a setting is a gain or the like, which may have been applied already.

    netCDF's `scale_factor` is not: it is always still to be applied, and the HDF5 reader does so.
    """
    return name != "scale_factor" and bool(_FACTOR_NAME.fullmatch(name))
