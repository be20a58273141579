"""How well a run controlled. Only the experiment phase counts, and the error is as measured."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.log.model import EXPERIMENT, Recording

UNITS = {
    "rms_error": "m",
    "peak_error": "m",
    "mean_square_control": "V^2",
    "peak_output": "V",
    "coil_energy": "J",
}
NEEDED = ("time", "phase", "position", "reference", "control", "output")

Metrics = dict[str, float | None]


class Tally:
    """Gathers the metrics over `start` <= time < `end`, batch by batch."""

    def __init__(self, rate: float, conductance: float, start: float = 0.0, end: float = math.inf) -> None:
        self._period = 1 / rate
        self._conductance = conductance
        self._span = start, end
        self._rows = 0
        self._squares = {"error": 0.0, "control": 0.0, "output": 0.0}
        self._peaks = {"error": 0.0, "output": 0.0}
        self._held = (0.0, 0.0)  # the time and squared output of the last row

    def add(self, batch: Mapping[str, NDArray[Any]] | NDArray[Any]) -> None:
        # Time and phase only ever rise, so the rows that count lie together.
        phases = np.searchsorted(batch["phase"], [EXPERIMENT, EXPERIMENT + 1])
        times = np.searchsorted(batch["time"], self._span)
        rows = slice(max(phases[0], times[0]), min(phases[1], times[1]))
        error = batch["position"][rows] - batch["reference"][rows]
        error = error[np.isfinite(error)]  # a tripped run may end on a reading that is not
        if not len(error):
            return
        rows = slice(rows.start, rows.start + len(error))
        time, control, output = (batch[name][rows] for name in ("time", "control", "output"))
        with np.errstate(over="ignore", invalid="ignore"):
            self._squares["error"] += float(np.square(error).sum())
            self._squares["control"] += float(np.square(control).sum())
            # An output heats the coil until the next row, however many slots that takes.
            power = np.square(output)
            carried = (time[0] - self._held[0]) * self._held[1]
            self._squares["output"] += float(carried + (np.diff(time) * power[:-1]).sum())
        self._held = time[-1], power[-1]
        self._rows += len(error)
        for name, values in (("error", error), ("output", output)):
            self._peaks[name] = max(self._peaks[name], float(np.abs(values).max()))

    def metrics(self) -> Metrics:
        """None where there are no rows, or no finite value."""
        if not self._rows:
            return dict.fromkeys(UNITS)
        values = {
            "rms_error": math.sqrt(self._squares["error"] / self._rows),
            "peak_error": self._peaks["error"],
            "mean_square_control": self._squares["control"] / self._rows,
            "peak_output": self._peaks["output"],
            "coil_energy": float(self._squares["output"] + self._held[1] * self._period) * self._conductance,
        }
        return {name: value if math.isfinite(value) else None for name, value in values.items()}


def measure(run: Recording, *spans: tuple[float, float]) -> list[Metrics]:
    """The metrics of each span of time, in one pass over the run."""
    conductance = float(run.header.revisions[0].records["limits"]["conductance"][0])
    tallies = [Tally(run.rate, conductance, *span) for span in spans]
    for batch in run.signals.batches(*NEEDED):
        for tally in tallies:
            tally.add(batch)
    return [tally.metrics() for tally in tallies]
