"""Writes a designed controller as the keys that a user would write.

`design pid` and autotune use it. The result is plain dictionaries, ready to be written as YAML.
Unlike the settings in a log, which spell out every default, these hold only the keys that were set.

Keys are recognised by name: `frequency` and `cutoff` get their unit, and a notch's `depth` may be
in dB. Any other value stays a bare number in SI units, so a `lead_lag`'s `zero` is in rad/s.
"""

import math
from collections.abc import Iterable
from typing import Any

from rtctl.contract import Options
from rtctl.kernels import FILTERS
from rtctl.kernels.filters.options import LinearOptions
from rtctl.linear.pid import Pid
from rtctl.model.task import ControlLaw
from rtctl.numerics.rounding import from_hertz, rounded


def law_keys(law: ControlLaw) -> dict[str, Any]:
    """Returns `controller`, `differentiator` and `filters`, which load as the same values."""
    return {
        "controller": _section(law.controller.name, law.controller.options),
        "differentiator": _section(law.differentiator.name, law.differentiator.options),
        "filters": _filter_keys(law.filters.options.filters if law.filters else ()),
    }


def pid_keys(pid: Pid) -> dict[str, Any]:
    """Returns `controller`, `differentiator` and `filters` for a designed PID."""
    return {
        "controller": {"type": "pid", **pid.gains},
        "differentiator": {"type": "lowpass", "cutoff": frequency_text(pid.derivative_cutoff)},
        "filters": _filter_keys(pid.filter_options),
    }


def _filter_keys(filters: Iterable[LinearOptions]) -> list[dict[str, Any]]:
    names = {options_type: name for name, options_type in FILTERS.items()}
    return [_section(names[type(options)], options) for options in filters]


def frequency_text(omega: float) -> str:
    """Writes `omega` (rad/s) in Hz if six digits load as the same bits, and else in rad/s."""
    hertz = omega / math.tau
    if from_hertz(hertz) == omega:
        return f"{hertz:g} Hz"
    return f"{omega!r}".removesuffix(".0") + " rad/s"


def _depth_text(gain: float) -> float | str:
    """Writes a notch's depth as its gain if three digits hold that exactly, and else in dB."""
    if rounded(gain) == gain:
        return gain
    return f"{20 * math.log10(gain):.12g} dB"


def _section(name: str, options: Options) -> dict[str, Any]:
    """Returns the keys of one controller, differentiator or filter, whose `type` is `name`."""
    keys: dict[str, Any] = {"type": name}
    for key, value in options:
        if key not in options.model_fields_set:
            continue
        if key in ("frequency", "cutoff"):
            keys[key] = frequency_text(value)
        elif key == "depth":
            keys[key] = _depth_text(value)
        else:
            keys[key] = value
    return keys
