"""A run's outcome, in memory or in a log."""

import math
import os
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rtctl.analysis.metrics import Metrics, measure, metric_units
from rtctl.analysis.run_summary import JudgedExpectation, RunSummary
from rtctl.analysis.timing import Timing, timing
from rtctl.config.document import parse_document
from rtctl.config.expectation import read_expectations
from rtctl.config.loading import FileName
from rtctl.errors import InputError
from rtctl.log.journal import journal_path, ring_of
from rtctl.log.model import Recording
from rtctl.log.reader import read_log
from rtctl.model.expectation import Expectation
from rtctl.paths import usable
from rtctl.realtime.scheduling import Conditions
from rtctl.system import linux as system

_JOURNAL_SILENCE = 5.0  # s: a live run syncs its journal every second
_SPAN_SLACK = 1.5  # periods: the last row stands for one, and a duration is rounded to ticks


@dataclass(frozen=True)
class Result(Recording):
    """`signals["position"]` is a NumPy array; `status` and `stop_reason` say how the run ended."""

    @property
    def trip_source(self) -> str | None:
        """The axis or channel that tripped, if one with a name did."""
        return self.header.attributes.get("trip_source")

    @cached_property
    def _expect(self) -> list[Expectation]:
        document = parse_document(self.header.revisions[0].experiment, f"{self.path} (experiment)")
        return list(read_expectations(document, self.header.layout))

    @cached_property
    def _measured(self) -> list[Metrics]:
        return measure(self, (0.0, math.inf), *(entry.span for entry in self._expect))

    @property
    def metrics(self) -> Metrics:
        """Over the experiment phase, in SI units. All are None if a trip or a fault cut it short."""
        if not self._covers(math.inf):
            return dict.fromkeys(metric_units(self.header.layout))
        return self._measured[0]

    def metrics_between(self, start: float, end: float = math.inf) -> Metrics:
        """All are None unless the run covered that span."""
        if not self._covers(end):
            return dict.fromkeys(metric_units(self.header.layout))
        return measure(self, (start, end))[0]

    def _covers(self, end: float) -> bool:
        """Whether the experiment phase lasted until then. With no end: whether it ended as its user meant it to."""
        if end < math.inf:
            reached = _duration(self)
            if reached is None:  # the log of a killed run has no event for its end
                reached = float(self.signals["time"].max(initial=0.0))
            return end <= reached + _SPAN_SLACK / self.rate
        parked = any(event[2:] == ("phase", "park") for event in self.events)
        return self.status in ("completed", "stopped") or (self.status == "tripped" and parked)

    def _expected_value(self, entry: Expectation, metrics: Metrics) -> float | None:
        stopped_early = entry.end is None and self.status == "stopped"
        return metrics[entry.name] if self._covers(entry.span[1]) and not stopped_early else None

    @property
    def _judged(self) -> list[JudgedExpectation]:
        judged = []
        for entry, metrics in zip(self._expect, self._measured[1:], strict=True):
            value = self._expected_value(entry, metrics)
            held = self.status == "completed" and entry.holds(value)
            judged.append(JudgedExpectation(**dict(entry), value=value, held=held))
        return judged

    @property
    def expectations(self) -> list[dict[str, Any]]:
        """Each entry of `expect`, with its `value` and whether it `held`. None holds in a run cut short."""
        return [expectation.as_json() for expectation in self._judged]

    @cached_property
    def _timing(self) -> Timing:
        return timing(self)

    @property
    def timing(self) -> dict[str, Any]:
        return asdict(self._timing)


def summarise(
    result: Result, span: tuple[float, float] | None = None, *, may_be_empty: bool = False
) -> RunSummary:
    """What `run` and `show` print."""
    attributes = result.header.attributes
    metrics = result.metrics_between(*span) if span else result.metrics
    absent = all(value is None for value in metrics.values())
    if (
        span
        and not may_be_empty
        and absent
        and not max(span[0], 0.0) < min(span[1], _duration(result) or 0.0)
    ):
        raise InputError(
            f"{result.path}: has no experiment phase in the time asked for: check --from and --to"
        )
    granted = {name: attributes[name] for name in asdict(Conditions()) if name in attributes}
    return RunSummary(
        log=str(result.path),
        name=result.name,
        status=result.status,
        stop_reason=result.stop_reason,
        driver=attributes.get("driver"),
        started=attributes.get("started"),
        note=attributes.get("note"),
        trip_source=result.trip_source,
        simulated=result.simulated,
        rate=result.rate,
        span=(max(span[0], 0.0), span[1] if span[1] < math.inf else None) if span else None,
        duration=_duration(result),
        axes=list(result.header.layout.axes),
        metrics=metrics,
        units=metric_units(result.header.layout),
        expectations=result._judged,
        changes=[event for event in result.events if event.kind == "change"],
        warnings=result.warnings,
        timing=result._timing,
        conditions=Conditions(**granted),
    )


def _duration(result: Result) -> float | None:
    """Of the experiment phase, as far as it got."""
    ends = [
        event.time
        for event in result.events
        if event.kind in ("end", "trip") or event[2:] == ("phase", "park")
    ]
    return max(0.0, min(ends)) if ends else None


def open_log(path: FileName) -> Result:
    """Opens a log for reading. Signals are read when they are asked for."""
    path = usable(path)
    try:
        recording = read_log(path)
    except InputError:
        if notice := unfinished(path):
            raise InputError(notice) from None
        raise
    return Result(recording.header, recording.signals, path)


def being_written(log: Path) -> bool:
    """Whether the run of a log with a journal is still going."""
    journal = journal_path(log)
    held = system.lock_is_held(journal)
    if held is not None:
        return held
    # Without locks, its ring tells on the run's own PC, and elsewhere a journal that still grows.
    with suppress(OSError, ValueError, KeyError, TypeError), journal.open("rb") as file:
        ring = ring_of(file)
        if ring is not None and ring.is_file():
            return system.in_use(ring)
        return time.time() - journal.stat().st_mtime < _JOURNAL_SILENCE
    return False


def unfinished(path: Path) -> str | None:
    """What to tell a user about a log whose run has not closed it."""
    if not path.name or not os.path.lexists(journal_path(path)):
        return None
    if being_written(path):
        return f"{path}: is still being written: wait for its run to end"
    with suppress(InputError):
        if read_log(path).status == "completed":
            return f"{path}: the journal of a killed run lies beside it: run `rtctl recover {path}`"
    return f"{path}: is incomplete, because its run was killed or could not write: run `rtctl recover {path}`"
