"""The metrics `rms(SIGNAL)` and `peak(SIGNAL)`, with which a study can judge any logged signal."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtctl.analysis.metrics import Batch, Metrics
from rtctl.log.contents import EXPERIMENT


class SignalMetric(NamedTuple):
    """The root mean square, or the largest magnitude, of a signal in the experiment phase."""

    statistic: str  # rms or peak
    signal: str

    @property
    def name(self) -> str:
        return f"{self.statistic}({self.signal})"


class SignalAccumulator:
    """Accumulates signal metrics over start <= time < end, batch by batch."""

    def __init__(self, metrics: Sequence[SignalMetric], span: tuple[float, float]) -> None:
        self._metrics = metrics
        self._start, self._end = span
        self._rows = 0
        self._sums_of_squares = {metric.signal: 0.0 for metric in metrics}
        self._peaks = {metric.signal: 0.0 for metric in metrics}

    def add(self, batch: Batch) -> None:
        if not self._metrics:
            return
        time = batch["time"]
        in_span = (batch["phase"] == EXPERIMENT) & (time >= self._start) & (time < self._end)
        self._rows += int(in_span.sum())
        for signal, peak in self._peaks.items():
            magnitudes = np.abs(batch[signal][in_span], dtype=float)
            with np.errstate(over="ignore", invalid="ignore"):
                self._sums_of_squares[signal] += float(np.square(magnitudes).sum())
                self._peaks[signal] = float(magnitudes.max(initial=peak))

    def metrics(self) -> Metrics:
        """Returns the metrics so far. One is None if no row counted, or if it is not finite."""
        return {metric.name: self._value(metric) for metric in self._metrics}

    def _value(self, metric: SignalMetric) -> float | None:
        if not self._rows:
            return None
        if metric.statistic == "rms":
            value = math.sqrt(self._sums_of_squares[metric.signal] / self._rows)
        else:
            value = self._peaks[metric.signal]
        return value if math.isfinite(value) else None
