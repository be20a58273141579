"""What the scope needs from a run. Nothing here needs Qt."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.log.layout import Layout
from rtctl.views.decimation import extremes

_COARSE = 64  # rows per bucket of the index


class Traces:
    """With `indexed`, a view of any width costs about the same, however long the run."""

    def __init__(self, signals: Mapping[str, NDArray[Any]], *, indexed: bool = False) -> None:
        self._signals = signals
        self.time = signals["time"]
        self._indexed = indexed
        self._coarse: dict[str, NDArray[np.intp]] = {}

    def between(
        self, name: str, start: float, end: float, buckets: int
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Times and values, with the extremes of each of about `buckets` parts."""
        first, last = np.searchsorted(self.time, [start, end])
        first, last = max(first - 1, 0), min(last + 1, len(self.time))
        values = self._signals[name]
        if self._indexed and last - first > _COARSE * buckets:
            if name not in self._coarse:
                self._coarse[name] = extremes(values, _COARSE)
            rows = self._coarse[name][2 * (first // _COARSE) : 2 * (last // _COARSE + 1)]
            rows = rows[extremes(values[rows], len(rows) // buckets)]
        else:
            rows = first + extremes(values[first:last], (last - first) // buckets)
        return self.time[rows], values[rows]


@dataclass
class Feed:
    """A finished run. A live one overrides the methods; `settings` and `change` may block, and raise `RtctlError`."""

    name: str
    simulated: bool
    traces: Traces
    state: str
    live: bool = False
    alarming: bool = False
    revision: int = 0
    layout: Layout = field(default_factory=Layout)  # only its axes count
    further: dict[str, str] = field(
        default_factory=dict
    )  # the unit of each signal that the last plot but one can show

    def poll(self) -> None:
        """Brings the fields up to date."""

    def settings(self, axis: str, signal: str) -> dict[str, str]:
        """The numbers that `change` can set, by key: the axis's, and those of the block that gives `signal`."""
        return {}

    def change(self, overrides: list[str]) -> str:
        return "the run has ended"

    def stop(self) -> None:
        """Asks the run to park."""
