"""What the scope shows: a live run's ring, read without any lock, or a saved log."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rtctl.contract.sample import Trip
from rtctl.errors import RtctlError
from rtctl.log.display import shown
from rtctl.log.layout import Layout, parse_layout, qualified
from rtctl.log.model import PHASES, Column, Recording
from rtctl.realtime.ring import rows_between
from rtctl.runner.engine.result import open_log
from rtctl.runner.engine.trips import source_of
from rtctl.runner.live import client
from rtctl.runner.paced.shared import SharedRun
from rtctl.system import linux as system
from rtctl.views.traces import Feed, Traces

_KEPT_ROWS = 600_000  # of a live run: two minutes at 5 kHz
_KEPT_VALUES = 36 * _KEPT_ROWS  # so a rig of many signals keeps fewer rows


def _choices(layout: Layout, units: Mapping[str, str]) -> dict[str, str]:
    """Every signal's unit: channels and blocks first, and then the axes' velocities."""
    first = [*layout.further_signals, *(qualified(axis.name, "velocity") for axis in layout.axes)]
    return {name: units[name] for name in (*first, *sorted(units))}


def log_feed(log: Recording) -> Feed:
    layout, units = log.header.layout, log.units
    return Feed(
        str(log.path),
        log.simulated,
        Traces(log.signals, indexed=True),
        f"{log.status}: {log.stop_reason}",
        alarming=log.status != "completed",
        layout=layout,
        further=_choices(layout, units),
    )


class LiveFeed(Feed):
    def __init__(self, run: SharedRun) -> None:
        self._run = run
        layout = parse_layout(run.facts["layout"])
        names = {
            column.name: column.unit for column in (Column(*each) for each in run.facts["columns"])
        }
        further = _choices(layout, names)
        self._kept = min(_KEPT_ROWS, _KEPT_VALUES // len(names))
        self._read = self._filled = 0
        self._store = {name: np.zeros(2 * self._kept) for name in names}
        name, simulated = run.facts["name"], bool(run.exchange.simulated)
        super().__init__(
            name, simulated, self._traces(), "starting", live=True, layout=layout, further=further
        )

    def _traces(self) -> Traces:
        return Traces({name: values[: self._filled] for name, values in self._store.items()})

    def poll(self) -> None:
        if not self.live:
            return
        run, ended = self._run, not system.in_use(self._run.path)
        written = run.exchange.written
        first = max(self._read, written - min(len(run.rows), self._kept))
        rows = rows_between(run.rows, first, written)
        # The loop never waits for us, so the oldest rows may have been overwritten while we copied.
        rows = rows[max(0, run.exchange.written + 1 - len(run.rows) - first) :]
        self._read = written
        if (
            self._filled + len(rows) > 2 * self._kept
        ):  # new arrays, because a paused view still shows the old ones
            recent = slice(self._filled - self._kept, self._filled)
            self._store = {
                name: np.r_[values[recent], np.zeros(self._kept)]
                for name, values in self._store.items()
            }
            self._filled = self._kept
        for name, values in self._store.items():
            values[self._filled : self._filled + len(rows)] = rows[name]
        self._filled += len(rows)
        self.traces = self._traces()
        if len(rows):
            self.revision = int(rows[-1]["revision"])
            self.alarming = bool(rows[-1]["trip"])
            self.state = self._trip(rows[-1]) if self.alarming else PHASES[rows[-1]["phase"]]
        if ended:
            self.live, self.alarming, self.state = False, True, "the run was killed"
            with suppress(RtctlError):
                log = open_log(Path(run.facts["log"]))
                self.state, self.alarming = (
                    f"{log.status}: {log.stop_reason}",
                    log.status not in ("completed", "stopped"),
                )

    def _trip(self, row: Any) -> str:
        cause, source = Trip(row["trip"]).name.lower(), source_of(row, self.layout)
        return f"tripped: {cause} on {source}" if source else f"tripped: {cause}"

    def settings(self, axis: str, signal: str) -> dict[str, str]:
        experiment = client.current_experiment(self._run)
        task, prefix = (experiment["axes"][axis], f"axes.{axis}.") if axis else (experiment, "")
        found = _numbers(f"{prefix}controller", task["controller"])
        found |= _numbers(f"{prefix}differentiator", task["differentiator"])
        if task.get("reference", {}).get("type") == "constant":
            found[f"{prefix}reference"] = shown(
                task["reference"]["value"], self.layout.axis(axis).position_unit
            )
        block = signal.partition(".")[0]
        return found | _numbers(f"blocks.{block}", experiment.get("blocks", {}).get(block, {}))

    def change(self, overrides: list[str]) -> str:
        return f"changed at t = {client.send_change(self._run, overrides)['time']:.4f} s"

    def stop(self) -> None:
        client.request_stop(self._run)


def _numbers(section: str, keys: dict[str, Any]) -> dict[str, str]:
    """As text. `every` is part of the wiring, which cannot change."""
    return {
        f"{section}.{key}": _text(value)
        for key, value in keys.items()
        if key != "every" and _is_number(value)
    }


def _text(value: Any) -> str:
    """A frequency is rounded, so that its unit stays in sight."""
    return (
        f"{float(value.removesuffix(' rad/s')):.5g} rad/s" if isinstance(value, str) else str(value)
    )


def _is_number(value: Any) -> bool:
    """Or a list of them. A resolved file writes a frequency with its unit."""
    if isinstance(value, list):
        return all(_is_number(each) and not isinstance(each, str) for each in value)
    return isinstance(value, int | float) or str(value).endswith(" rad/s")
