"""The results of a sweep and of a tuning, in SI units. The reports make JSON and text of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rtctl.analysis.metrics import Metrics
from rtctl.model.expectation import Expectation
from rtctl.numerics.arrays import Values


class GridKey(NamedTuple):
    """One dimension of a sweep's grid."""

    name: str
    values: list[object]  # as the resolved form has them
    unit: str = ""  # where a bare number will not do
    is_condition: bool = False  # of the rig or the task: its worst value counts, and not its best


class MetricGrid(NamedTuple):
    """A sweep's metric at every point of its grid."""

    values: Values  # a dimension for each key, then the variations. NaN if a run did not complete
    keys: list[GridKey]
    best: tuple[int, ...] | None  # the index of the best point's worst run
    name: str
    unit: str


class SweepFiles(NamedTuple):
    h5: Path
    csv: Path
    png: Path


@dataclass(frozen=True)
class BestPoint:
    """The point of a grid whose worst run is the least bad. The mappings are by grid key."""

    point: Mapping[str, object]  # the designer's choices
    worst_at: Mapping[str, object]  # the conditions of its worst run
    units: Mapping[str, str]  # where a bare number will not do
    worst: float  # the metric of that run


@dataclass(frozen=True)
class SweepResult:
    """The summary of a finished sweep."""

    runs: int
    resumed: int  # of those, how many an interrupted sweep had done
    completed: int
    tripped: int
    refused: int
    metric: str
    unit: str
    best: BestPoint | None  # None if every point trips, or would on a real rig
    warnings: tuple[str, ...]
    files: SweepFiles


@dataclass(frozen=True)
class WorstCase:
    """The worst metrics over a set of runs."""

    metrics: Metrics  # the largest of each. None where no run gave it
    runs: int
    trips: int  # the runs that did not complete


@dataclass(frozen=True)
class TuningResult:
    """The best gains that a search has found, and how they fare."""

    gains: Mapping[str, float]  # by key: the best that were found, whether or not they hold
    gain_units: Mapping[str, str]  # where a bare number will not do
    searched: WorstCase  # with those gains, over the variations that the search saw
    unseen: WorstCase  # and over fresh ones
    before: WorstCase  # the untuned experiment, over the same fresh ones
    nominal: WorstCase  # the tuned experiment, on the rig as it stands
    runs: int
    problem: str | None  # why the gains do not hold, and what would work
    metric: str
    units: Mapping[str, str]  # of every metric
    ranges: Mapping[str, tuple[float, float]]  # of the variations
    expectation: Expectation | None = None  # what a run of the tuned file is to expect

    @property
    def holds(self) -> bool:
        return self.problem is None

    @property
    def promise(self) -> float | None:
        """The metric's worst value in the cases that the search did not see."""
        return self.unseen.metrics[self.metric] if self.holds else None
