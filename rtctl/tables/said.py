"""The time step that a setting, a scalar or an attribute gives."""

import math
import re

from rtctl.tables.units import known

_STEP = re.compile(
    r"(sampl(e|ing)|time)(interval|period|step)|sampl(e|ing)time|deltat|dt|ts|hresolution|[xt]inc(rement)?|tinterval|increment"
)
_RATE = re.compile(r"(sampl(e|ing)|scan)(rate|freq|frequency)|fs|rate|abtastrate")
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
