"""Measures how well a run kept time.

A slot is one period of the loop. A tick's lateness is how long after the start of its slot it
began, and its work is how long it computed. Percentiles come from histograms, so the memory needed
does not grow with the length of the run.
"""

from dataclasses import dataclass

import numpy as np

from rtctl.log.contents import Recording
from rtctl.numerics.arrays import Values

BINS_PER_DECADE = 200  # so a percentile is right within 0.6 %
_SHORTEST = 1e-9  # s: the lower edge of the first bin
_DECADES = 11  # which puts the upper edge of the last bin at 100 s
_BINS = _DECADES * BINS_PER_DECADE
_LONGEST = 1e6  # s: a longer duration is clipped, so that the results stay finite


class Histogram:
    """Counts durations in logarithmic bins from 1 ns to 100 s. The outer bins take the rest."""

    edges = _SHORTEST * 10 ** (np.arange(_BINS + 1) / BINS_PER_DECADE)  # s

    def __init__(self) -> None:
        self.counts = np.zeros(_BINS, np.int64)
        self.largest = 0.0  # s

    def add(self, seconds: Values) -> None:
        seconds = np.clip(np.nan_to_num(seconds), 0, _LONGEST)
        decades = np.log10(np.maximum(seconds, _SHORTEST) / _SHORTEST)
        bins = np.minimum((decades * BINS_PER_DECADE).astype(int), _BINS - 1)
        self.counts += np.bincount(bins, minlength=_BINS)
        self.largest = max(self.largest, float(seconds.max()))

    def percentile(self, percent: float) -> float:
        """Returns the geometric centre of the bin that holds the percentile, in s."""
        rank = percent / 100 * self.counts.sum()
        index = int(np.searchsorted(np.cumsum(self.counts), rank))
        centre = float(np.sqrt(self.edges[index] * self.edges[index + 1]))
        return min(self.largest, centre)


@dataclass(frozen=True)
class Timing:
    """The timing statistics of a run. Durations are in s."""

    paced: bool  # whether it ran in real time
    rows: int
    late_ticks: int  # those that were more than a period late
    missed_slots: int  # slots in which no tick ran
    gaps: int  # stretches of consecutive missed slots
    longest_gap: float
    lateness_median: float
    lateness_p99: float
    lateness_max: float
    work_median: float
    work_p99: float
    work_max: float


def measure_timing(run: Recording) -> Timing:
    timing, _ = measure_timing_and_lateness(run)
    return timing


def measure_timing_and_lateness(run: Recording) -> tuple[Timing, Histogram]:
    """Returns the statistics, and the histogram of lateness for `rtctl plot --timing`."""
    lateness = Histogram()
    work = Histogram()
    late_ticks = 0
    gaps = 0
    longest_gap = 0  # slots
    last_tick = -1
    for batch in run.signals.batches("tick", "lateness", "work"):
        lateness.add(batch["lateness"])
        work.add(batch["work"])
        late_ticks += int(np.count_nonzero(batch["lateness"] > 1 / run.rate))
        # A tick after a stall is punctual in its own slot, so lateness alone would hide the stall.
        missed_before_row = np.diff(batch["tick"], prepend=last_tick) - 1
        gaps += int(np.count_nonzero(missed_before_row))
        longest_gap = max(longest_gap, int(missed_before_row.max()))
        last_tick = int(batch["tick"][-1])
    timing = Timing(
        paced=bool(run.header.attributes["paced"]),
        rows=run.signals.rows,
        late_ticks=late_ticks,
        missed_slots=last_tick + 1 - run.signals.rows,
        gaps=gaps,
        longest_gap=longest_gap / run.rate,
        lateness_median=lateness.percentile(50),
        lateness_p99=lateness.percentile(99),
        lateness_max=lateness.largest,
        work_median=work.percentile(50),
        work_p99=work.percentile(99),
        work_max=work.largest,
    )
    return timing, lateness
