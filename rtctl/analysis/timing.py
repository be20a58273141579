"""How well a run kept time, in memory that does not grow with its length."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.log.model import Recording

_SHORTEST = 1e-9
_BINS_PER_DECADE = 200  # so a percentile is right within 0.6 %
_BINS = 11 * _BINS_PER_DECADE


class Histogram:
    """Durations on a log scale, from 1 ns to 100 s."""

    edges = _SHORTEST * 10 ** (np.arange(_BINS + 1) / _BINS_PER_DECADE)

    def __init__(self) -> None:
        self.counts = np.zeros(_BINS, np.int64)
        self.largest = 0.0

    def add(self, seconds: NDArray[np.float64]) -> None:
        seconds = np.clip(np.nan_to_num(seconds), 0, 1e6)
        bins = np.log10(np.maximum(seconds, _SHORTEST) / _SHORTEST) * _BINS_PER_DECADE
        self.counts += np.bincount(np.minimum(bins.astype(int), _BINS - 1), minlength=_BINS)
        self.largest = max(self.largest, float(seconds.max()))

    def percentile(self, percent: float) -> float:
        index = int(np.searchsorted(np.cumsum(self.counts), percent / 100 * self.counts.sum()))
        return min(self.largest, float(np.sqrt(self.edges[index] * self.edges[index + 1])))


def histograms(run: Recording) -> tuple[Histogram, Histogram, dict[str, Any]]:
    """Of lateness and of work, and the counts of rows, late ticks, missed slots and gaps, with the longest gap."""
    lateness, work = Histogram(), Histogram()
    late = slots = gaps = longest = 0
    for batch in run.signals.batches("tick", "lateness", "work"):
        lateness.add(batch["lateness"])
        work.add(batch["work"])
        late += int(np.count_nonzero(batch["lateness"] > 1 / run.rate))
        # A tick after a stall is punctual in its own slot, so lateness alone would hide the stall.
        missed = np.diff(batch["tick"], prepend=slots - 1) - 1
        gaps, longest = gaps + int(np.count_nonzero(missed)), max(longest, int(missed.max()))
        slots = int(batch["tick"][-1]) + 1
    rows = run.signals.rows
    counts = {"rows": rows, "late_ticks": late, "missed_slots": slots - rows, "gaps": gaps}
    return lateness, work, counts | {"longest_gap": longest / run.rate}


def timing(run: Recording) -> dict[str, Any]:
    lateness, work, counts = histograms(run)
    summary: dict[str, Any] = {"paced": bool(run.header.attributes["paced"]), **counts}
    for name, histogram in (("lateness", lateness), ("work", work)):
        summary[f"{name}_median"] = histogram.percentile(50)
        summary[f"{name}_p99"] = histogram.percentile(99)
        summary[f"{name}_max"] = histogram.largest
    return summary
