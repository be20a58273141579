"""How close a simulated run comes to each of its limits."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.log.display import shown, shown_as
from rtctl.log.layout import AxisLayout
from rtctl.log.model import EXPERIMENT, of_axis
from rtctl.realtime.limits import Limits

_CLOSE = 0.9  # of a limit; for a range, of the way from its middle
_LONG = 0.5  # of a time limit


class Closeness:
    """The extremes of one axis, in the rows that it is shown."""

    SIGNALS = ("position", "output", "error", "coil_heat", "guard_saturation", "guard_response")

    def __init__(self, limits: Limits, axis: AxisLayout) -> None:
        self._axis = axis
        self._limits = limits
        self._lowest: dict[str, float] = {}
        self._highest: dict[str, float] = {}

    def add(self, rows: NDArray[Any]) -> None:
        rows = of_axis(rows, self._axis.name)
        first, end = np.searchsorted(rows["phase"], [EXPERIMENT, EXPERIMENT + 1])
        self._note("position", rows["position"][first:end])
        self._note("output", rows["output"][first:end])
        for transfer in () if self._limits.idle else (rows[:first], rows[end:]):
            self._note("error", transfer["error"])
        for name in ("coil_heat", "guard_saturation", "guard_response"):
            self._note(name, rows[name][::16])  # these change slowly

    def join(self, other: "Closeness") -> None:
        for name, lowest in other._lowest.items():
            self._note(name, np.array([lowest, other._highest[name]]))

    def _note(self, name: str, values: NDArray[np.float64]) -> None:
        if len(values):
            values = np.ascontiguousarray(values)
            self._lowest[name] = min(self._lowest.get(name, math.inf), float(values.min()))
            self._highest[name] = max(self._highest.get(name, -math.inf), float(values.max()))

    def _peak(self, name: str) -> float:
        return max(-self._lowest.get(name, 0.0), self._highest.get(name, 0.0))

    def _near_ends(self, name: str, low: float, high: float) -> list[tuple[float, float]]:
        """Each extreme that is close to its end of the range, and that end."""
        if name not in self._lowest or high - low == math.inf:
            return []
        room = (1 - _CLOSE) * (high - low) / 2
        sides = ((self._lowest[name], low, 1), (self._highest[name], high, -1))
        return [
            (extreme, end) for extreme, end, inwards in sides if (extreme - end) * inwards < room
        ]

    def warnings(self) -> list[str]:
        limits, (_, length, unit, _) = self._limits, self._axis
        close = [
            f"the position reaches {shown(extreme, length, '.4g')}, and limits.position ends at {shown(end, length)}"
            for extreme, end in self._near_ends(
                "position", limits.position_min, limits.position_max
            )
        ]
        close += [
            f"the output reaches {extreme:.3g} {unit}, and limits.output ends at {end:g} {unit}"
            for extreme, end in self._near_ends("output", limits.output_min, limits.output_max)
        ]
        following = shown_as(length, limits.following_error)
        for what, peak, key, scale, unit, share in (
            (
                "the coil's rms current",
                math.sqrt(self._peak("coil_heat")),
                "coil_current",
                1,
                "A",
                _CLOSE,
            ),
            (
                "the error of approach or park",
                self._peak("error"),
                "following_error",
                *following,
                _CLOSE,
            ),
            (
                "the time at the output's limit",
                self._peak("guard_saturation"),
                "saturation",
                1,
                "s",
                _LONG,
            ),
            (
                "the time without a response",
                self._peak("guard_response"),
                "response",
                1,
                "s",
                _LONG,
            ),
        ):
            # Past it and not tripped is a guard that only warns, or a park that is still catching the carriage.
            if share * (limit := getattr(limits, key)) < peak <= limit:
                close.append(
                    f"{what} reaches {scale * peak:.3g} {unit}, and limits.{key} is {scale * limit:g} {unit}"
                )
        return [f"the rehearsal comes close to a limit: {self._axis.about(text)}" for text in close]
