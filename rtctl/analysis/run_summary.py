"""The summary of a run. A log stores it as JSON, so that a listing need not read the signals."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cache
from typing import Any

from pydantic import TypeAdapter

from rtctl.analysis.timing import Timing
from rtctl.log.layout import AxisLayout, qualified
from rtctl.log.model import Event
from rtctl.realtime.scheduling import Conditions

UNREADABLE = "unreadable"
DAMAGED = "damaged"
_FILES_NAMES = {"start": "from", "end": "to"}  # of an expectation's span


@dataclass(frozen=True)
class JudgedExpectation:
    metric: str
    axis: str | None
    start: float
    end: float | None
    min: float | None
    max: float | None
    value: float | None  # None if the run did not cover the span
    held: bool

    @property
    def name(self) -> str:
        return qualified(self.axis or "", self.metric)

    def as_json(self) -> dict[str, Any]:
        return {_FILES_NAMES.get(name, name): value for name, value in asdict(self).items()}


@dataclass(frozen=True)
class RunSummary:
    log: str
    name: str
    status: str
    stop_reason: str
    driver: str | None
    started: str | None
    note: str | None
    trip_source: str | None
    simulated: bool
    rate: float
    span: tuple[float, float | None] | None  # of the metrics, if that is not the whole experiment
    duration: float | None  # of the experiment phase, as far as it got. None if the run did not end
    axes: list[AxisLayout]
    metrics: dict[str, float | None]
    units: dict[str, str]  # of the metrics
    expectations: list[JudgedExpectation]
    changes: list[Event]
    warnings: list[str]
    timing: Timing
    conditions: Conditions

    def as_json(self) -> dict[str, Any]:
        keys = dict(vars(self))
        keys["timing"] = asdict(self.timing) | asdict(keys.pop("conditions"))
        keys["axes"] = [axis._asdict() for axis in self.axes]
        keys["expectations"] = [expectation.as_json() for expectation in self.expectations]
        keys["changes"] = [event._asdict() for event in self.changes]
        return keys

    @staticmethod
    def from_json(keys: Mapping[str, Any]) -> "RunSummary":
        """Raises `ValueError`, `TypeError` or `KeyError` unless they are such as `as_json` gives."""
        expectations = [
            entry | {"start": entry["from"], "end": entry["to"]} for entry in keys["expectations"]
        ]
        summary = _validator().validate_python(
            {**keys, "expectations": expectations, "conditions": keys["timing"]}
        )
        if summary.metrics.keys() != summary.units.keys():
            raise ValueError("each metric has a unit")
        return summary


@cache
def _validator() -> TypeAdapter[RunSummary]:
    return TypeAdapter(RunSummary)


@dataclass(frozen=True)
class UnreadLog:
    log: str
    status: str  # `UNREADABLE` or `DAMAGED`
    stop_reason: str

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class ListedLog:
    """A row of a listing."""

    run: RunSummary | UnreadLog
    settings: dict[str, str] = field(
        default_factory=dict
    )  # its experiment's and its rig's, by dotted key

    @property
    def summary(self) -> RunSummary | None:
        return self.run if isinstance(self.run, RunSummary) else None

    def as_json(self) -> dict[str, Any]:
        return self.run.as_json() | {"settings": self.settings}
