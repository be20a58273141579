"""The study file: many simulations of one experiment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from rtctl.analysis.metrics import UNITS
from rtctl.config.document import Change, Key, Overrides, parse_key, parse_overrides, read_document
from rtctl.config.expectation import Metric
from rtctl.config.experiment import Experiment
from rtctl.config.loading import FileName, Portable, load_with_fallback
from rtctl.config.model import on_model
from rtctl.config.validation import validate
from rtctl.contract import Options
from rtctl.contract.options import ANY_CASE
from rtctl.contract.plant import PlantChanges
from rtctl.contract.units import Delay, Duration, check_one_meaning, parse_quantity
from rtctl.errors import suggest

_VARIED = (*(key for key in PlantChanges.model_fields if key not in ("stroke", "rest")), "noise")


class _Range(Options):
    start: Any = Field(alias="from")
    end: Any = Field(alias="to")
    steps: Annotated[int, Field(ge=2)]
    spacing: Annotated[Literal["linear", "log"], ANY_CASE] = "linear"


class _Tuning(Options):
    gains: Annotated[dict[str, tuple[Any, Any]], Field(min_length=1, max_length=12)]
    limits: dict[str, Any] = Field(default_factory=dict)
    generations: Annotated[int, Field(ge=1, le=1000)] = 20
    checks: Annotated[int, Field(ge=1, le=100_000)] = 100


class _StudyFile(Options):
    experiment: str
    rig: str | None = None
    set: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)
    vary: dict[str, Any] = Field(default_factory=dict)
    random: Annotated[int, Field(ge=1)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    metric: Metric = "rms_error"
    start: Delay = Field(0.0, alias="from")
    end: Duration | None = Field(None, alias="to")
    tune: _Tuning | None = None


@dataclass(frozen=True)
class Interval:
    """Of one key, as numbers in the unit of its resolved form."""

    key: Key
    place: str
    low: float
    high: float
    unit: str = ""  # what must follow the number: "rad/s", "samples" or nothing

    def change(self, value: float) -> Change:
        return Change(self.key, f"{value!r} {self.unit}".strip(), self.place)


@dataclass(frozen=True)
class Dimension:
    name: str
    size: int
    changes: Callable[[], list[Change]]  # made only once the study's size has been accepted


def resolved_value(experiment: Experiment, key: Key) -> tuple[Any, str]:
    """A key's value, as a number if it is one, and the unit that must be written after it."""
    value: Any = {"rig": experiment.rig.resolved()} if key[0] == "rig" else experiment.resolved()
    for part in key:
        value = value.get(part) if isinstance(value, dict) else value[part]
    if isinstance(value, dict) and value.get("type") == "constant":
        value = value["value"]
    number, _, unit = value.partition(" ") if isinstance(value, str) else ("", "", "")
    return (float(number), unit) if unit in ("rad/s", "samples") else (value, "")


class Study:
    """It only ever simulates: a hardware or HIL rig gives its model."""

    def __init__(
        self, path: Path, rig: FileName | None, overrides: Overrides | None, fallback_rig: Callable[[], FileName | None]
    ) -> None:
        self.name = path.stem
        self.document = document = read_document(path)
        if "controller" in document.data:
            raise document.error((), 'is an experiment: write a study that names it, as "experiment: FILE"')
        given = {k: v for k, v in document.data.items() if v is not None or k not in ("set", "grid", "vary")}
        self.file = file = validate(_StudyFile, given, document)
        self.experiment_path = self._beside("experiment", file.experiment)
        self.changes = [self._change(("set", key), key, value) for key, value in file.set.items()]
        self.changes += parse_overrides(overrides)
        rig = rig or (self._beside("rig", file.rig) if file.rig else None)
        experiment = load_with_fallback(self.experiment_path, rig, self.changes, fallback_rig)
        simulated = experiment if experiment.rig.driver_name == "sim" else on_model(experiment)
        self.experiment = replace(simulated, expect=())
        self.base = Portable.of(self.experiment)
        self.span = file.start, file.end or np.inf
        if not file.start < min(self.span[1], experiment.duration):
            raise document.error(
                ("from",), f"leaves nothing to measure: keep it below {min(self.span[1], experiment.duration):g} s"
            )
        self.dimensions = [self._dimension(key, values) for key, values in file.grid.items()]
        self.varied = {key: self._varied(key, value) for key, value in file.vary.items()}

    def _beside(self, key: str, name: str) -> Path:
        assert self.document.folder is not None
        if not (path := self.document.folder / name).is_file():
            raise self.document.error((key,), f"{path} does not exist: name it from this file's folder")
        return path

    def _change(self, where: Key, key: str, value: Any) -> Change:
        place = self.document.place(where)
        return Change(parse_key(key, place), value, place)

    def _check_one_meaning(self, where: Key, values: Sequence[Any]) -> None:
        try:
            check_one_meaning(values)
        except ValueError as error:
            raise self.document.error(where, str(error)) from None

    def _interval(self, where: Key, key: str, ends: tuple[Any, Any]) -> Interval:
        self._check_one_meaning(where, ends)
        changes = [self._change(where, key, end) for end in ends]
        (low, unit), (high, other_unit) = (resolved_value(self.base.load([change]), change.key) for change in changes)
        if not all(isinstance(end, int | float) and np.isfinite(end) for end in (low, high)) or unit != other_unit:
            raise self.document.error(where, "has no range: give two finite numbers in the same unit")
        if not low < high:
            raise self.document.error(where, "is not a range: give the lower value first")
        return Interval(changes[0].key, changes[0].place, float(low), float(high), unit)

    def _dimension(self, key: str, values: Any) -> Dimension:
        where = ("grid", key)
        if isinstance(values, list) and values:
            self._check_one_meaning(where, values)
            return Dimension(key, len(values), lambda: [self._change(where, key, value) for value in values])
        if not isinstance(values, dict):
            raise self.document.error(where, 'needs values: write "[1, 2, 4]" or "{from: 1, to: 4, steps: 7}"')
        steps = validate(_Range, values, self.document, where)
        interval = self._interval(where, key, (steps.start, steps.end))
        if steps.spacing == "log" and interval.low <= 0:
            raise self.document.error((*where, "from"), "must be above 0 for a log spacing: raise it")
        spaced: Any = np.geomspace if steps.spacing == "log" else np.linspace
        points = partial(spaced, interval.low, interval.high, steps.steps)
        return Dimension(key, steps.steps, lambda: [interval.change(float(f"{value:.12g}")) for value in points()])

    def _varied(self, key: str, value: Any) -> Interval:
        where = ("vary", key)
        if key not in _VARIED:
            raise self.document.error(where, f"cannot be varied: {suggest(key, _VARIED)}")
        target = "rig.driver.noise" if key == "noise" else f"rig.driver.true_plant.{key}"
        if isinstance(value, list) and len(value) == 2:
            return self._interval(where, target, (value[0], value[1]))
        if not (isinstance(value, str) and value.endswith("%")):
            raise self.document.error(where, 'needs a range: write "20 %" for ±20 %, or "[lowest, highest]"')
        share = self._quantity(where, value.removeprefix("±").removeprefix("+-").removeprefix("+/-"), "%")
        nominal, unit = resolved_value(self.experiment, ("rig", "driver" if key == "noise" else "plant", key))
        nominal = self.experiment.rig.plant.hold if nominal is None else nominal
        low, high = (f"{nominal * (1 + side * share):.12g} {unit}" for side in (-1, 1))
        return self._interval(where, target, (low, high))

    def _quantity(self, where: Key, value: Any, unit: str) -> float:
        try:
            return parse_quantity(value, unit)
        except ValueError as error:
            raise self.document.error(where, str(error)) from None

    @property
    def variation_count(self) -> int:
        return int(self.file.random or 2 ** len(self.varied))

    def variations(self, stream: int = 0, random: int | None = None) -> list[list[Change]]:
        """The corners of `vary`, or `random` points inside it; each with its own noise. Streams share no seed."""
        intervals = list(self.varied.values())
        count = self.file.random if random is None else random
        generator = np.random.default_rng([self.file.seed, stream])
        shares = generator.random((count, len(intervals))) if count else product((0, 1), repeat=len(intervals))
        cases = [
            [
                i.change(float(f"{i.low + share * (i.high - i.low):.12g}"))
                for i, share in zip(intervals, row, strict=True)
            ]
            for row in shares
        ]
        if not intervals and not count and not stream:
            return cases  # the experiment as it stands
        first = (stream << 32) + self.file.seed
        return [
            [*case, Change(("rig", "driver", "seed"), first + n, self.document.name)] for n, case in enumerate(cases)
        ]

    def tuning(self) -> tuple[_Tuning, list[Interval], dict[str, float]]:
        """The `tune` section, its gains, and the most that each limited metric may be."""
        if (tune := self.file.tune) is None:
            raise self.document.error(
                ("tune",), 'is missing: add it, such as "tune: {gains: {controller.L: [0.1, 4]}}"'
            )
        if self.dimensions:
            raise self.document.error(("grid",), "is for `rtctl sweep`: remove it, or move its keys to tune.gains")
        gains = [self._interval(("tune", "gains", key), key, ends) for key, ends in tune.gains.items()]
        for key, gain in zip(tune.gains, gains, strict=True):
            if gain.low <= 0 or gain.key[0] not in ("controller", "differentiator"):
                mend = "name a key of controller or differentiator, with a range above 0"
                raise self.document.error(("tune", "gains", key), f"cannot be searched: {mend}")
        for metric in tune.limits.keys() - UNITS.keys():
            raise self.document.error(("tune", "limits", metric), f"is not a metric: {suggest(metric, UNITS)}")
        limits = {m: self._quantity(("tune", "limits", m), value, UNITS[m]) for m, value in tune.limits.items()}
        for metric in (metric for metric, most in limits.items() if most <= 0):
            raise self.document.error(("tune", "limits", metric), "can never hold: raise it above 0")
        return tune, gains, limits
