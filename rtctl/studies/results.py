"""What a sweep and a tuning have found, in SI units. `views/` makes JSON and text of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rtctl.analysis.metrics import Metrics
from rtctl.model.expectation import Expectation


class GridKey(NamedTuple):
    name: str
    values: list[object]  # as the resolved form has them
    unit: str = ""  # where a bare number will not do
    is_condition: bool = False  # of the rig or the task: its worst value counts, and not its best


class SweepFiles(NamedTuple):
    h5: Path
    csv: Path
    png: Path


@dataclass(frozen=True)
class BestPoint:
    """The point of a grid whose worst run is the least bad. All is by the grid's keys."""

    point: Mapping[str, object]  # the designer's choices
    worst_at: Mapping[str, object]  # the conditions of its worst run
    units: Mapping[str, str]  # where a bare number will not do
    worst: float  # the metric of that run


@dataclass(frozen=True)
class SweepResult:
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
    """Over a set of runs."""

    metrics: Metrics  # the largest of each. None where no run gave it
    runs: int
    trips: int  # the runs that did not complete


@dataclass(frozen=True)
class TuningResult:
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
