"""Refuses a study that is too large, by its runs and by their length."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

from rtctl.config.document import Change
from rtctl.config.study import Study
from rtctl.errors import InputError
from rtctl.model.experiment import Experiment

_TICKS_PER_RUN = 1_000_000  # a longer run counts as several
_MOST_LOADS = 1000  # of combinations, to learn their lengths


class Point(NamedTuple):
    """One value of one key, and the length of a run that has it."""

    ticks: int
    change: Change


def ticks_of(experiment: Experiment) -> int:
    """With the approach and the park."""
    park = max(
        (axis.transfer.park for axis in experiment.rig.axes.values() if axis.transfer), default=0.0
    )
    return experiment.rig.approach_ticks(experiment.rate) + round(
        (experiment.duration + park) * experiment.rate
    )


def check_size(study: Study, runs: int, ticks: int, most_runs: int) -> None:
    if (needed := max(runs, ticks // _TICKS_PER_RUN)) > most_runs:
        raise InputError(
            f"{study.document.name}: comes to {runs:,} runs of {ticks:,} ticks in all: "
            f"make it smaller, or pass --max-runs {needed} if that is meant"
        )


def ticks_of_grid(study: Study, grid: Sequence[Sequence[Point]]) -> int:
    """Of one run at each point. Where too many combinations differ in length, each counts as a longer one nearby."""
    varying = sum(len({point.ticks for point in points}) > 1 for points in grid)
    most_groups = max(2, int(_MOST_LOADS ** (1 / max(varying, 1))))
    total = 0
    for groups in product(*(_groups(points, most_groups) for points in grid)):
        total += math.prod(map(len, groups)) * ticks_with(study, [group[0] for group in groups])
    return total


def _groups(points: Sequence[Point], most: int) -> list[list[Point]]:
    """Each begins with its longest."""
    ordered = sorted(points, key=lambda point: -point.ticks)
    if ordered[0].ticks == ordered[-1].ticks:
        return [ordered]
    size = math.ceil(len(ordered) / most)
    return [ordered[first : first + size] for first in range(0, len(ordered), size)]


def ticks_with(study: Study, points: Sequence[Point]) -> int:
    try:
        return ticks_of(study.base.load([point.change for point in points]))
    except InputError:  # this combination is refused, but others that it stands for may run
        return max(point.ticks for point in points)


def longest(study: Study, changes: Iterable[Change]) -> Point:
    points = [Point(ticks_of(study.base.load([change])), change) for change in changes]
    return max(points, key=lambda point: point.ticks)
