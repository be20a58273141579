"""What a setting, a scalar or an attribute says of the time step, or of the values' scale."""

import math
import re

from rtctl.importers.units import known

_STEP = re.compile(
    r"(sampl(e|ing)|time)(interval|period|step)|sampl(e|ing)time|deltat|dt|ts|hresolution|[xt]inc(rement)?|tinterval|increment"
)
_RATE = re.compile(r"(sampl(e|ing)|scan)(rate|freq|frequency)|fs|rate|abtastrate")
_DECIMATION = re.compile(r"(?i)(decimation|down[-_ ]?sampl(e|ing))[-_ ]?(factor|ratio)?")
_FACTOR = re.compile(
    r"(?i)(gain|scale|scaling|slope|multiplier|conversion|calibration|cal|lsb|ymult)[-_ ]?(factor)?"
)
_CONVERSION = re.compile(r"(?i)(scale|scaling|conversion|calibration|cal)[-_ ]?factor|multiplier")
_OFFSET = re.compile(r"(?i)(zero[-_ ]?)?offset")
_PER_SECOND = re.compile(r"([kKMG]?)(?:[hH][zZ]|Sa?/s|[sS][pP][sS]|/s)|1/s|")


def said_step(name: str, value: float, unit: str = "") -> float | None:
    """In s. A rate without a unit is in Hz."""
    word = re.sub(r"[-_ ]", "", name).lower()
    if not 1e-30 < value < math.inf:
        return None
    if _STEP.fullmatch(word) and (own := known(unit or "s")) and own.si == "s":
        return value * own.factor
    if _RATE.fullmatch(word) and (per := _PER_SECOND.fullmatch(unit)):
        return 1 / (value * {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}.get(per[1], 1.0))
    return None


def says_decimation(name: str) -> bool:
    return bool(_DECIMATION.fullmatch(name))


def decimated(steps: dict[str, float], name: str, factor: float) -> dict[str, float]:
    """The other reading of each step: nothing says whether it is that before the decimation or after."""
    return (
        {f"{own} with {name}": step * factor for own, step in steps.items()}
        if 1 < factor < math.inf
        else {}
    )


def says_factor(name: str) -> bool:
    """netCDF's scale_factor is none of these: it is always still to be applied, and so it is."""
    return name != "scale_factor" and bool(_FACTOR.fullmatch(name))


def says_conversion(name: str) -> bool:
    """Whether a factor can only be meant for the values."""
    return bool(_CONVERSION.fullmatch(name))


def says_offset(name: str) -> bool:
    return bool(_OFFSET.fullmatch(name))
