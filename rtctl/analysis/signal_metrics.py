"""`rms(SIGNAL)` and `peak(SIGNAL)`: the size of any logged signal in the experiment phase."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtctl.analysis.metrics import Batch, Metrics
from rtctl.log.model import EXPERIMENT


class SignalMetric(NamedTuple):
    statistic: str  # rms or peak
    signal: str

    @property
    def name(self) -> str:
        return f"{self.statistic}({self.signal})"


class SignalTally:
    """Gathers them over `start` <= time < `end`, batch by batch."""

    def __init__(self, wanted: Sequence[SignalMetric], span: tuple[float, float]) -> None:
        self._wanted, self._span = wanted, span
        self._rows = 0
        self._squares = {each.signal: 0.0 for each in wanted}
        self._peaks = dict(self._squares)

    def add(self, batch: Batch) -> None:
        if not self._wanted:
            return
        counted = (
            (batch["phase"] == EXPERIMENT)
            & (batch["time"] >= self._span[0])
            & (batch["time"] < self._span[1])
        )
        self._rows += int(counted.sum())
        for signal, peak in self._peaks.items():
            sizes = np.abs(batch[signal][counted], dtype=float)
            with np.errstate(over="ignore", invalid="ignore"):
                self._squares[signal] += float(np.square(sizes).sum())
                self._peaks[signal] = float(sizes.max(initial=peak))

    def metrics(self) -> Metrics:
        """None where there are no rows, or no finite value."""
        found: Metrics = {}
        for each in self._wanted:
            rms = math.sqrt(self._squares[each.signal] / max(1, self._rows))
            value = rms if each.statistic == "rms" else self._peaks[each.signal]
            found[each.name] = value if self._rows and math.isfinite(value) else None
        return found
