"""How well a run controlled. Only the experiment phase counts, and the error is as measured."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract.units import AxisUnits
from rtctl.log.layout import RUN_SIGNALS, AxisLayout, Layout, qualified
from rtctl.log.model import EXPERIMENT, Recording

UNITS = {
    "rms_error": "m",
    "peak_error": "m",
    "mean_square_control": "V^2",
    "peak_output": "V",
    "coil_energy": "J",
}
_NEEDED = ("time", "phase", "position", "reference", "control", "output", "coil_heat")

Metrics = dict[str, float | None]
Batch = Mapping[str, NDArray[Any]] | NDArray[Any]


def metric_units(layout: Layout) -> dict[str, str]:
    """Every metric of a run, as `AXIS.METRIC`, with its unit."""
    return {
        qualified(axis.name, name): AxisUnits(axis.position_unit, axis.output_unit).of(unit)
        for axis in layout.axes
        for name, unit in UNITS.items()
    }


class Tally:
    """Gathers one axis's metrics over `start` <= time < `end`, batch by batch.

    The coil takes `watts` for each square of the output. With a `thermal_time`, for each A² that the heat guard saw.
    """

    def __init__(
        self, rate: float, watts: float, start: float = 0.0, end: float = math.inf, thermal_time: float = 0.0
    ) -> None:
        self._period = 1 / rate
        self._watts, self._thermal_time = watts, thermal_time
        self._span = start, end
        self._rows = 0
        self._squares = {"error": 0.0, "control": 0.0, "heating": 0.0}
        self._peaks = {"error": 0.0, "output": 0.0}
        self._held = (0.0, 0.0)  # the time and the heating of the last row
        self._first_heating = 0.0

    def add(self, batch: Batch) -> None:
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
            heating = batch["coil_heat"][rows] if self._thermal_time else np.square(output)
            carried = (time[0] - self._held[0]) * self._held[1]
            self._squares["heating"] += float(carried + (np.diff(time) * heating[:-1]).sum())
        if not self._rows:
            self._first_heating = heating[0]
        self._held = time[-1], heating[-1]
        self._rows += len(error)
        for name, values in (("error", error), ("output", output)):
            self._peaks[name] = max(self._peaks[name], float(np.abs(values).max()))

    def metrics(self) -> Metrics:
        """None where there are no rows, or no finite value."""
        if not self._rows:
            return dict.fromkeys(UNITS)
        heating = self._squares["heating"] + self._held[1] * self._period
        if self._thermal_time:  # i² = heat + thermal time × the heat's rate
            heating += self._thermal_time * (self._held[1] - self._first_heating)
        values = {
            "rms_error": math.sqrt(self._squares["error"] / self._rows),
            "peak_error": self._peaks["error"],
            "mean_square_control": self._squares["control"] / self._rows,
            "peak_output": self._peaks["output"],
            "coil_energy": float(heating) * self._watts,
        }
        return {name: value if math.isfinite(value) else None for name, value in values.items()}


class Tallies:
    """Of every axis. `records` are the numbers that the run began with, by role."""

    def __init__(
        self, layout: Layout, records: Mapping[str, NDArray[Any]], rate: float, span: tuple[float, float]
    ) -> None:
        self._tallies = {axis: _tally(records[qualified(axis.name, "limits")], rate, span) for axis in layout.axes}

    def add(self, batch: Batch) -> None:
        for axis, tally in self._tallies.items():
            tally.add({name: batch[logged] for name, logged in _needed(axis).items()})

    def metrics(self) -> Metrics:
        return {
            qualified(axis.name, name): value if axis.has_reference or not name.endswith("_error") else None
            for axis, tally in self._tallies.items()
            for name, value in tally.metrics().items()
        }


def _needed(axis: AxisLayout) -> dict[str, str]:
    return {name: name if name in RUN_SIGNALS else qualified(axis.name, name) for name in _NEEDED}


def _tally(limits: NDArray[Any], rate: float, span: tuple[float, float]) -> Tally:
    values = {name: float(limits[name][0]) for name in limits.dtype.names or ()}
    resistance = values.get("resistance", 0.0)  # 0 on a voltage amplifier
    if values.get("back_emf"):  # then only the heat guard knows the current
        return Tally(rate, 1 / values["conductance"], *span, thermal_time=1 / values["cooling_rate"])
    return Tally(rate, resistance or values["conductance"], *span)


def measure(run: Recording, *spans: tuple[float, float]) -> list[Metrics]:
    """The metrics of each span of time, in one pass over the run."""
    layout = run.header.layout
    tallies = [Tallies(layout, run.header.revisions[0].records, run.rate, span) for span in spans]
    for batch in run.signals.batches(*{name for axis in layout.axes for name in _needed(axis).values()}):
        for tally in tallies:
            tally.add(batch)
    return [tally.metrics() for tally in tallies]
