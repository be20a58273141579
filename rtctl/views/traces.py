"""What the scope needs from a run. Nothing here needs Qt."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.views.decimation import extremes

SIGNALS = ("time", "position", "reference", "error", "control", "output", "lateness")
_COARSE = 64  # rows per bucket of the index


class Traces:
    """With `indexed`, a view of any width costs about the same, however long the run."""

    def __init__(self, signals: dict[str, NDArray[Any]], *, indexed: bool = False) -> None:
        self._signals = signals
        self.time = signals["time"]
        self._coarse = {name: extremes(values, _COARSE) for name, values in signals.items() if indexed}

    def between(self, name: str, start: float, end: float, buckets: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """Times and values, with the extremes of each of about `buckets` parts."""
        first, last = np.searchsorted(self.time, [start, end])
        first, last = max(first - 1, 0), min(last + 1, len(self.time))
        values = self._signals[name]
        if name in self._coarse and last - first > _COARSE * buckets:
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

    def poll(self) -> None:
        """Brings the fields up to date."""

    def settings(self) -> dict[str, str]:
        return {}

    def change(self, overrides: list[str]) -> str:
        return "the run has ended"

    def stop(self) -> None:
        """Asks the run to park."""
