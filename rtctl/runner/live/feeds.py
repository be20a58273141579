"""What the scope shows: a live run's ring, read without any lock, or a saved log."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from rtctl.contract.sample import Trip
from rtctl.errors import RtctlError
from rtctl.log.model import PHASES, Recording
from rtctl.realtime import system
from rtctl.realtime.ring import rows_between
from rtctl.runner.engine.result import open_log
from rtctl.runner.live import client
from rtctl.runner.paced.shared import SharedRun
from rtctl.views.traces import SIGNALS, Feed, Traces

_KEPT_ROWS = 600_000  # of a live run: two minutes at 5 kHz


def log_feed(log: Recording) -> Feed:
    traces = Traces({name: log.signals[name] for name in SIGNALS}, indexed=True)
    return Feed(
        str(log.path), log.simulated, traces, f"{log.status}: {log.stop_reason}", alarming=log.status != "completed"
    )


class LiveFeed(Feed):
    def __init__(self, run: SharedRun) -> None:
        self._run = run
        self._read = self._filled = 0
        self._store = {name: np.zeros(2 * _KEPT_ROWS) for name in SIGNALS}
        super().__init__(run.facts["name"], bool(run.exchange.simulated), self._traces(), "starting", live=True)

    def _traces(self) -> Traces:
        return Traces({name: values[: self._filled] for name, values in self._store.items()})

    def poll(self) -> None:
        if not self.live:
            return
        run, ended = self._run, not system.in_use(self._run.path)
        written = run.exchange.written
        first = max(self._read, written - min(len(run.rows), _KEPT_ROWS))
        rows = rows_between(run.rows, first, written)
        # The loop never waits for us, so the oldest rows may have been overwritten while we copied.
        rows = rows[max(0, run.exchange.written + 1 - len(run.rows) - first) :]
        self._read = written
        if self._filled + len(rows) > 2 * _KEPT_ROWS:  # new arrays, because a paused view still shows the old ones
            recent = slice(self._filled - _KEPT_ROWS, self._filled)
            self._store = {name: np.r_[values[recent], np.zeros(_KEPT_ROWS)] for name, values in self._store.items()}
            self._filled = _KEPT_ROWS
        for name, values in self._store.items():
            values[self._filled : self._filled + len(rows)] = rows[name]
        self._filled += len(rows)
        self.traces = self._traces()
        if len(rows):
            self.revision = int(rows[-1]["revision"])
            self.alarming = bool(rows[-1]["trip"])
            self.state = (
                f"tripped: {Trip(rows[-1]['trip']).name.lower()}" if self.alarming else PHASES[rows[-1]["phase"]]
            )
        if ended:
            self.live, self.alarming, self.state = False, True, "the run was killed"
            with suppress(RtctlError):
                log = open_log(Path(run.facts["log"]))
                self.state, self.alarming = (
                    f"{log.status}: {log.stop_reason}",
                    log.status not in ("completed", "stopped"),
                )

    def settings(self) -> dict[str, str]:
        experiment = client.current_experiment(self._run)
        found = {}
        for part in ("controller", "differentiator"):
            for key, value in experiment[part].items():
                if isinstance(value, int | float) or str(value).endswith("rad/s"):
                    found[f"{part}.{key}"] = str(value)
        if experiment["reference"]["type"] == "constant":
            found["reference"] = f"{1e3 * experiment['reference']['value']:g} mm"
        return found

    def change(self, overrides: list[str]) -> str:
        return f"changed at t = {client.send_change(self._run, overrides)['time']:.4f} s"

    def stop(self) -> None:
        client.request_stop(self._run)
