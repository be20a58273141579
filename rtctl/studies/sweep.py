"""Runs a sweep: simulates every point of a study's grid under every variation of the plant.

The grid's keys are of two kinds. A *choice*, such as a gain, is the designer's to make. A
*condition*, such as the load, is what the controller has to face. The best point is the minimax:
the choices whose worst metric, over all conditions and variations, is least.
"""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtctl._version import __version__
from rtctl.config.document import Change
from rtctl.config.ranges import Dimension, resolved_value, with_unit
from rtctl.config.study import Study
from rtctl.config.variable import seeded_axes, variables
from rtctl.errors import InputError
from rtctl.log.derived_files import check_replaceable
from rtctl.log.provenance import FileKind
from rtctl.log.result_table import write_table
from rtctl.model.keys import Key
from rtctl.model.variation import Seed, Setting, Variation
from rtctl.numerics.arrays import Values
from rtctl.paths import check_path, name_with_ending
from rtctl.runner.worker_pool import WorkerPool
from rtctl.studies.cases import Case
from rtctl.studies.criteria import Criteria
from rtctl.studies.outcome import Outcome, Status, caveats, journal_line, parse_journal_line
from rtctl.studies.results import BestPoint, GridKey, MetricGrid, SweepFiles, SweepResult
from rtctl.studies.size import Point, check_size, ticks_of, ticks_of_grid
from rtctl.studies.workers import Workers, Workload, start_workers

_FINGERPRINT_DIGITS = 8  # in the default name of the files
_CONDITION_SECTIONS = ("rig", "reference", "disturbance", "duration")


class _GridValue(NamedTuple):
    """One value of one key, once it is validated."""

    change: Change
    resolved: object  # the value as the validator gives it, in SI units
    unit: str  # where a bare number will not do
    ticks: int  # of a run that has it


class Sweep:
    """One sweep. Constructing it validates the grid, and raises `InputError` before any run.

    Cases are numbered in the order of `shape`, whose last dimension is the variations. Each
    outcome goes into a journal at once, so that the same command resumes an interrupted sweep.
    """

    def __init__(self, study: Study, output: Path | None, max_runs: int) -> None:
        self.study = study
        self.criteria = Criteria(study)
        self.shape = (*(dimension.size for dimension in study.dimensions), study.variation_count)
        self.size = math.prod(self.shape)
        if self.size > max_runs:  # before its points are made, whatever their length
            check_size(study, self.size, self.size * ticks_of(study.experiment), max_runs)
        self._grid = [dimension.changes() for dimension in study.dimensions]
        self._validated = _validated_grid(study, self._grid)
        self.keys = []
        points = []
        for dimension, values in zip(study.dimensions, self._validated, strict=True):
            self.keys.append(_grid_key(dimension, values))
            points.append([Point(value.ticks, value.change) for value in values])
        self._ticks = study.variation_count * ticks_of_grid(study, points)
        check_size(study, self.size, self._ticks, max_runs)
        self._variations = study.variations()

        self._fingerprint = _fingerprint(study, self.criteria.metric, self._grid, self._variations)
        stem = output or Path("runs", f"{study.name}_{self._fingerprint[:_FINGERPRINT_DIGITS]}")
        if stem.suffix.lower() in (".h5", ".csv", ".png"):
            stem = stem.with_suffix("")
        self.files = SweepFiles(
            *(
                check_path(stem.parent / f"{stem.name}.{kind}", "written")
                for kind in SweepFiles._fields
            )
        )
        self._journal = stem.parent / name_with_ending(stem.name, ".partial")
        self._check_files()
        self.outcomes = self._read_journal()
        self.resumed = len(self.outcomes)

    def _check_files(self) -> None:
        # An interrupted sweep may have written its tables already. Those of a finished sweep are
        # results, and must not be replaced.
        table_kind = FileKind.SWEEP if self._journal.is_file() else None
        check_replaceable(self.files.h5, table_kind)
        check_replaceable(self.files.csv, table_kind)
        check_replaceable(self.files.png, FileKind.FIGURE)

    def _read_journal(self) -> dict[int, Outcome]:
        if not self._journal.is_file():
            return {}
        fingerprint, *lines = self._journal.read_text(errors="replace").split("\n")
        if fingerprint != self._fingerprint:
            hint = "delete it, or choose another name with -o"
            raise InputError(f"{self._journal}: is left from a different study: {hint}")
        return dict(filter(None, map(parse_journal_line, lines)))

    def run(
        self, team: WorkerPool, scheduler: str | None, progress: Callable[[int, int], None]
    ) -> None:
        """Simulates the cases that are left, and writes the tables."""
        load = Workload(self._ticks, self.size, self._grid, self._variations)
        with start_workers(self.study, self.criteria, team, scheduler, load) as pool:
            try:
                self._simulate_into_journal(pool, progress)
            except OSError as error:
                message = f"cannot be written ({error.strerror}): fix that and run this again"
                raise InputError(f"{self._journal}: {message}") from None
        self._write_tables()
        self._journal.unlink()

    def _simulate_into_journal(self, pool: Workers, progress: Callable[[int, int], None]) -> None:
        self._journal.parent.mkdir(parents=True, exist_ok=True)
        with self._journal.open("a", buffering=1) as journal:
            if not journal.tell():
                journal.write(self._fingerprint)
            journal.write("\n")  # also ends a line that a kill has cut short
            for number, outcome in pool.as_completed(self._cases_left(), self.size - self.resumed):
                self.outcomes[number] = outcome
                journal.write(journal_line(number, outcome) + "\n")
                progress(len(self.outcomes), self.size)

    def _cases_left(self) -> Iterator[tuple[int, Case]]:
        """Yields each case that has no outcome yet, with its number."""
        number = 0
        for point in product(*_typed_grid(self.study, self._validated)):
            changes = tuple(value for value in point if isinstance(value, Change))
            settings = tuple(value for value in point if isinstance(value, Setting))
            seeds = tuple(value for value in point if isinstance(value, Seed))
            for variation in self._variations:
                if number not in self.outcomes:
                    combined = Variation(settings + variation.settings, seeds + variation.seeds)
                    yield number, Case(changes, combined)
                number += 1

    def _write_tables(self) -> None:
        attributes = {
            "format": "rtctl-sweep",
            "format_version": 1,
            "simulated": True,
            "rtctl_version": __version__,
            "experiment": self.study.base.experiment,
            "rig": self.study.base.rig,
            "span": self.study.span,
        }
        write_table(self.table(), self.criteria.units, attributes, self.files.h5, self.files.csv)

    @property
    def _ordered_outcomes(self) -> list[Outcome]:
        return [self.outcomes[number] for number in range(self.size)]

    def table(self) -> dict[str, list[object]]:
        """Returns the columns, with a row for each run."""
        *grid_indices, variation_indices = np.unravel_index(np.arange(self.size), self.shape)
        columns: dict[str, list[object]] = {}
        for key, indices in zip(self.keys, grid_indices, strict=True):
            columns[key.name] = [key.values[index] for index in indices]
        variations = [self._variations[index] for index in variation_indices]
        for position, name in enumerate(self.study.varied):
            columns[name] = [variation.settings[position].value for variation in variations]
        if variations[0].seeds:
            columns["seed"] = [variation.seeds[0].value for variation in variations]
        outcomes = self._ordered_outcomes
        columns["status"] = [outcome.status.value for outcome in outcomes]
        for name in self.criteria.units:
            columns[name] = [outcome.metrics.get(name) for outcome in outcomes]
        columns["stop_reason"] = [outcome.stop_reason for outcome in outcomes]
        return columns

    def metric(self) -> Values:
        """Returns the study's metric, in `shape`. It is NaN where a run did not complete."""
        values = [outcome.metrics.get(self.criteria.metric) for outcome in self._ordered_outcomes]
        return np.array(values, float).reshape(self.shape)

    def metric_grid(self) -> MetricGrid:
        """Returns what the sweep's plot shows."""
        name = self.criteria.metric
        unit = self.criteria.units[name]
        return MetricGrid(self.metric(), self.keys, self.best_case(), name, unit)

    def bad_indices(self) -> list[str]:
        """Returns the reason of each run in which a user's code indexed outside an array."""
        return [outcome.stop_reason for outcome in self._ordered_outcomes if outcome.bad_index]

    def best_case(self) -> tuple[int, ...] | None:
        """Returns the index, in `shape`, of the best point's worst run.

        Returns None if every point trips, or would on a real rig.
        """
        completes = [outcome.completes_on_a_rig for outcome in self._ordered_outcomes]
        metric = np.where(np.reshape(completes, self.shape), self.metric(), np.nan)
        numbers = self._runs_of_minimax(metric)
        if not numbers:
            return None
        worst = numbers[metric.ravel()[numbers].argmax()]
        return tuple(map(int, np.unravel_index(worst, self.shape)))

    def _runs_of_minimax(self, metric: Values) -> list[int]:
        """Returns the numbers of all runs of the minimax choice. A NaN rules its choice out."""
        choices = [position for position, key in enumerate(self.keys) if not key.is_condition]
        numbers = np.moveaxis(
            np.arange(self.size).reshape(self.shape), choices, range(len(choices))
        )
        by_choice = numbers.reshape(math.prod(self.shape[position] for position in choices), -1)
        worst = metric.ravel()[by_choice].max(axis=1)
        if np.isnan(worst).all():
            return []
        return list(by_choice[np.nanargmin(worst)].tolist())

    def _best_point(self) -> BestPoint | None:
        indices = self.best_case()
        if indices is None:
            return None
        values = [
            (key, key.values[index]) for key, index in zip(self.keys, indices[:-1], strict=True)
        ]
        return BestPoint(
            point={key.name: value for key, value in values if not key.is_condition},
            worst_at={key.name: value for key, value in values if key.is_condition},
            units={key.name: key.unit for key in self.keys if key.unit},
            worst=float(self.metric()[indices]),
        )

    def result(self) -> SweepResult:
        counts = Counter(outcome.status for outcome in self.outcomes.values())
        of_least_metric = [self.outcomes[number] for number in self._runs_of_minimax(self.metric())]
        warnings = caveats("the point of the least metric is left out: it", of_least_metric)
        return SweepResult(
            runs=self.size,
            resumed=self.resumed,
            completed=counts[Status.COMPLETED],
            tripped=counts[Status.TRIPPED],
            refused=counts[Status.REFUSED],
            metric=self.criteria.metric,
            unit=self.criteria.units[self.criteria.metric],
            best=self._best_point(),
            warnings=tuple(warnings),
            files=self.files,
        )


def _validated_grid(study: Study, grid: Sequence[Sequence[Change]]) -> list[list[_GridValue]]:
    """Validates each value of each key, together with the first value of every earlier key."""
    validated = []
    earlier: list[Change] = []
    for changes in grid:
        values = []
        for change in changes:
            experiment = study.base.load([*earlier, change])
            resolved, unit = resolved_value(experiment, change)
            values.append(_GridValue(change, resolved, unit, ticks_of(experiment)))
        validated.append(values)
        earlier.append(changes[0])
    return validated


def _typed_grid(
    study: Study, grid: Sequence[Sequence[_GridValue]]
) -> Sequence[Sequence[Change | Setting | Seed]]:
    """Returns the grid with its seeds and plant parameters as values, which need no validation.

    Any other key of the rig may change what those mean. Beside one, all stay as they were written.
    """
    rig = study.experiment.rig
    parameters = {variable.parameter.key: variable.parameter for variable in variables(rig)}
    axis_of_seed_key = {Seed(axis, 0).key: axis for axis in seeded_axes(rig)}
    typed_grid = []
    for values in grid:
        typed: list[Change | Setting | Seed] = []
        for change, resolved, unit, _ in values:
            if change.key[0] != "rig":
                typed.append(change)
            elif change.key in parameters and isinstance(resolved, float):
                typed.append(Setting(parameters[change.key], resolved, unit, change.place))
            elif change.key in axis_of_seed_key and isinstance(resolved, int):
                typed.append(Seed(axis_of_seed_key[change.key], resolved))
            else:
                return [_changes_of(dimension) for dimension in grid]
        typed_grid.append(typed)
    return typed_grid


def _changes_of(values: Sequence[_GridValue]) -> list[Change]:
    return [value.change for value in values]


def _grid_key(dimension: Dimension, values: Sequence[_GridValue]) -> GridKey:
    is_condition = _is_condition(values[0].change.key)
    resolved = [value.resolved for value in values]
    if _look_alike(resolved):
        return GridKey(dimension.name, [value.change.value for value in values], "", is_condition)
    return GridKey(dimension.name, resolved, values[0].unit, is_condition)


def _look_alike(values: Sequence[object]) -> bool:
    """Returns whether two resolved values read the same, as those of different tables do."""
    texts = [repr(value) for value in values if not isinstance(value, int | float)]
    return len(set(texts)) < len(texts)


def _is_condition(key: Key) -> bool:
    """Returns whether a key is a condition, and not one of the designer's choices."""
    within_axis = key[2:] if key[0] == "axes" else key
    return bool(within_axis) and within_axis[0] in _CONDITION_SECTIONS


def _fingerprint(
    study: Study, metric: str, grid: Sequence[Sequence[Change]], variations: Sequence[Variation]
) -> str:
    """Returns a hash of all that the results depend on. It is the journal's first line."""
    cases = []
    for changes in grid:
        cases.append([(change.key, change.value) for change in changes])
    for variation in variations:
        settings = [
            (setting.parameter.key, with_unit(setting.value, setting.unit))
            for setting in variation.settings
        ]
        seeds = [(seed.key, seed.value) for seed in variation.seeds]
        cases.append([*settings, *seeds])
    user_code = [source[1:] for source in study.base.sources.values()]
    tables = {
        name: [table.shape, hashlib.sha256(table.data).hexdigest()]
        for name, table in study.experiment.tables.items()
    }
    inputs = [
        __version__,
        study.base.experiment,
        study.base.rig,
        user_code,
        tables,
        study.span,
        metric,
        cases,
    ]
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()
