"""Measures how close a rehearsed run comes to each limit of an axis, and warns of the near ones."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.log.contents import EXPERIMENT
from rtctl.log.display_units import choose_display_unit, format_value
from rtctl.log.layout import AxisLayout, qualified_name
from rtctl.numerics.arrays import Values
from rtctl.realtime.limits import Limits

# The fractions of a limit from which on there is a warning. Both are empirical.
_NEAR_FRACTION = 0.9  # for a range, of the way from its middle to its end
_NEAR_TIME_FRACTION = 0.5  # for a limit on how long something lasts

_SLOW_SIGNALS = ("coil_heat", "guard_saturation", "guard_response")
_SLOW_STRIDE = 16  # these signals change so slowly that one row in this many is enough


class _Approach(NamedTuple):
    """A signal's extreme, and the end of its range that the extreme is near."""

    extreme: float
    limit: float


class _Peak(NamedTuple):
    """The largest value of a quantity that one key of `limits` bounds from above."""

    description: str
    value: float  # SI
    key: str
    unit: str  # in which it is shown
    scale: float = 1.0  # from SI to that unit
    near_fraction: float = _NEAR_FRACTION


class LimitMargins:
    """Tracks the extremes of one axis's signals. The rows that it gets must hold `signals`."""

    def __init__(self, limits: Limits, axis: AxisLayout) -> None:
        self._axis = axis
        self._limits = limits
        self._lowest: dict[str, float] = {}
        self._highest: dict[str, float] = {}
        names = ("position", "output", "error", *_SLOW_SIGNALS)
        self._columns = {name: qualified_name(axis.name, name) for name in names}
        self.signals = ("phase", *self._columns.values())

    def add(self, rows: NDArray[np.void]) -> None:
        """Takes in consecutive rows of a run, whose phases are therefore in rising order."""
        columns = {name: rows[column] for name, column in self._columns.items()}
        begin, end = np.searchsorted(rows["phase"], [EXPERIMENT, EXPERIMENT + 1])
        self._extend("position", columns["position"][begin:end])
        self._extend("output", columns["output"][begin:end])
        if not self._limits.idle:
            # The following error is limited only in the approach and the park.
            self._extend("error", columns["error"][:begin])
            self._extend("error", columns["error"][end:])
        for name in _SLOW_SIGNALS:
            self._extend(name, columns[name][::_SLOW_STRIDE])

    def merge(self, other: "LimitMargins") -> None:
        """Takes in the extremes of the same axis in another run."""
        for name, lowest in other._lowest.items():
            self._extend(name, np.array([lowest, other._highest[name]]))

    def _extend(self, name: str, values: Values) -> None:
        if not len(values):
            return
        values = np.ascontiguousarray(values)
        self._lowest[name] = min(self._lowest.get(name, math.inf), float(values.min()))
        self._highest[name] = max(self._highest.get(name, -math.inf), float(values.max()))

    def warnings(self) -> list[str]:
        """Returns a warning for each limit that the axis came near."""
        return [
            f"the rehearsal comes close to a limit: {self._axis.prefix_message(finding)}"
            for finding in self._range_findings() + self._peak_findings()
        ]

    def _range_findings(self) -> list[str]:
        limits = self._limits
        findings = []
        unit = self._axis.position_unit
        for extreme, limit in self._near_ends("position", limits.position_min, limits.position_max):
            findings.append(
                f"the position reaches {format_value(extreme, unit, '.4g')}, "
                f"and limits.position ends at {format_value(limit, unit)}"
            )
        unit = self._axis.output_unit
        for extreme, limit in self._near_ends("output", limits.output_min, limits.output_max):
            findings.append(
                f"the output reaches {extreme:.3g} {unit}, "
                f"and limits.output ends at {limit:g} {unit}"
            )
        return findings

    def _near_ends(self, name: str, low: float, high: float) -> list[_Approach]:
        if name not in self._lowest or high - low == math.inf:
            return []
        margin = (1 - _NEAR_FRACTION) * (high - low) / 2
        approaches = []
        if self._lowest[name] - low < margin:
            approaches.append(_Approach(self._lowest[name], low))
        if high - self._highest[name] < margin:
            approaches.append(_Approach(self._highest[name], high))
        return approaches

    def _peak_findings(self) -> list[str]:
        findings = []
        for peak in self._peaks():
            limit = getattr(self._limits, peak.key)
            # A peak beyond the limit without a trip is no near miss: the guard only warns, or the
            # park was still catching the carriage.
            if peak.near_fraction * limit < peak.value <= limit:
                findings.append(
                    f"{peak.description} reaches {peak.scale * peak.value:.3g} {peak.unit}, "
                    f"and limits.{peak.key} is {peak.scale * limit:g} {peak.unit}"
                )
        return findings

    def _peaks(self) -> list[_Peak]:
        rms_current = math.sqrt(self._largest_magnitude("coil_heat"))
        error = self._largest_magnitude("error")
        scale, error_unit = choose_display_unit(
            self._axis.position_unit, self._limits.following_error
        )
        return [
            _Peak("the coil's rms current", rms_current, "coil_current", "A"),
            _Peak("the error of approach or park", error, "following_error", error_unit, scale),
            self._longest_time("the time at the output's limit", "saturation"),
            self._longest_time("the time without a response", "response"),
        ]

    def _longest_time(self, description: str, key: str) -> _Peak:
        time = self._largest_magnitude(f"guard_{key}")
        return _Peak(description, time, key, "s", near_fraction=_NEAR_TIME_FRACTION)

    def _largest_magnitude(self, name: str) -> float:
        return max(-self._lowest.get(name, 0.0), self._highest.get(name, 0.0))
