"""How well a run controlled. Only the experiment phase counts, and the error is as measured."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Record, Sample, Table, cell, compiled, helper
from rtctl.log.layout import RUN_SIGNALS, AxisLayout, Layout, qualified
from rtctl.log.model import EXPERIMENT, Recording
from rtctl.realtime.limits import Guard
from rtctl.units.quantities import AxisUnits

UNITS = {
    "rms_error": "m",
    "peak_error": "m",
    "mean_square_control": "V^2",
    "peak_output": "V",
    "coil_energy": "J",
}
_NEEDED = ("phase", "time", "position", "reference", "control", "output", "coil_heat")

Metrics = dict[str, float | None]
Batch = Mapping[str, NDArray[Any]] | NDArray[Any]


def metric_units(layout: Layout) -> dict[str, str]:
    """Every metric of a run, as `AXIS.METRIC`, with its unit."""
    return {
        qualified(axis.name, name): AxisUnits(axis.position_unit, axis.output_unit).of(unit)
        for axis in layout.axes
        for name, unit in UNITS.items()
    }


class Sums(Record):
    start: float  # of the span
    end: float
    of_the_guard: int  # the heating is what the heat guard saw, and not the output's square
    rows: int
    error: float  # these three are of squares
    control: float
    heating: float
    peak_error: float
    peak_output: float
    first_heating: float
    last_heating: float
    last_time: float


@helper
def _count(
    sums: Sums, phase: float, time: float, error: float, control: float, output: float, heat: float
) -> None:
    # A tripped run may end on a reading that is not finite.
    if phase == EXPERIMENT and sums.start <= time < sums.end and abs(error) < math.inf:
        heating = heat if sums.of_the_guard else output * output
        if sums.rows == 0:
            sums.first_heating = heating
        sums.rows += 1
        sums.error += error * error
        sums.control += control * control
        # An output heats the coil until the next row, however many slots that takes.
        sums.heating += (time - sums.last_time) * sums.last_heating
        sums.last_time, sums.last_heating = time, heating
        sums.peak_error, sums.peak_output = (
            max(sums.peak_error, abs(error)),
            max(sums.peak_output, abs(output)),
        )


@compiled
def count_tick(sums: Sums, guard: Guard, sample: Sample) -> None:
    """As a last step of the tick, for a run that keeps no rows."""
    error = sample.position - sample.reference
    _count(sums, sample.phase, sample.time, error, sample.control, sample.output, guard.coil_heat)


@compiled
def _count_rows(sums: Sums, signals: Table) -> None:
    for k in range(signals.columns):
        phase, time, error = (
            cell(signals, 0, k),
            cell(signals, 1, k),
            cell(signals, 2, k) - cell(signals, 3, k),
        )
        _count(
            sums, phase, time, error, cell(signals, 4, k), cell(signals, 5, k), cell(signals, 6, k)
        )


class Tally:
    """Gathers one axis's metrics over `start` <= time < `end`, batch by batch.

    The coil takes `watts` for each square of the output. With a `thermal_time`, for each A² that the heat guard saw.
    """

    def __init__(
        self,
        rate: float,
        watts: float,
        start: float = 0.0,
        end: float = math.inf,
        thermal_time: float = 0.0,
    ) -> None:
        self._period = 1 / rate
        self._watts, self._thermal_time = watts, thermal_time
        self.sums = Sums(start=start, end=end, of_the_guard=bool(thermal_time))

    def add(self, batch: Batch) -> None:
        values = np.array(
            [batch[name] for name in (_NEEDED if self._thermal_time else _NEEDED[:-1])], float
        )
        _count_rows(
            self.sums, Table(address=values.ctypes.data, rows=len(values), columns=values.shape[1])
        )

    def metrics(self) -> Metrics:
        """None where there are no rows, or no finite value."""
        if not (sums := self.sums).rows:
            return dict.fromkeys(UNITS)
        heating = sums.heating + sums.last_heating * self._period
        if self._thermal_time:  # i² = heat + thermal time × the heat's rate
            heating += self._thermal_time * (sums.last_heating - sums.first_heating)
        values = {
            "rms_error": math.sqrt(sums.error / sums.rows),
            "peak_error": sums.peak_error,
            "mean_square_control": sums.control / sums.rows,
            "peak_output": sums.peak_output,
            "coil_energy": heating * self._watts,
        }
        return {name: value if math.isfinite(value) else None for name, value in values.items()}


class Tallies:
    """Of every axis. `records` are the numbers that the run began with, by role."""

    def __init__(
        self,
        layout: Layout,
        records: Mapping[str, NDArray[Any]],
        rate: float,
        span: tuple[float, float],
    ) -> None:
        self._tallies = {
            axis: _tally(records[qualified(axis.name, "limits")], rate, span)
            for axis in layout.axes
        }

    @property
    def sums(self) -> dict[str, Sums]:
        return {axis.name: tally.sums for axis, tally in self._tallies.items()}

    def add(self, batch: Batch) -> None:
        for axis, tally in self._tallies.items():
            tally.add({name: batch[logged] for name, logged in _needed(axis).items()})

    def metrics(self) -> Metrics:
        return {
            qualified(axis.name, name): value
            if axis.has_reference or not name.endswith("_error")
            else None
            for axis, tally in self._tallies.items()
            for name, value in tally.metrics().items()
        }


def _needed(axis: AxisLayout) -> dict[str, str]:
    return {name: name if name in RUN_SIGNALS else qualified(axis.name, name) for name in _NEEDED}


def _tally(limits: NDArray[Any], rate: float, span: tuple[float, float]) -> Tally:
    values = dict(zip(limits.dtype.names or (), limits.item(0), strict=True))
    resistance = values.get("resistance", 0.0)  # 0 on a voltage amplifier
    if values.get("back_emf"):  # then only the heat guard knows the current
        return Tally(
            rate, 1 / values["conductance"], *span, thermal_time=1 / values["cooling_rate"]
        )
    return Tally(rate, resistance or values["conductance"], *span)


def measure(run: Recording, *spans: tuple[float, float]) -> list[Metrics]:
    """The metrics of each span of time, in one pass over the run."""
    layout = run.header.layout
    tallies = [Tallies(layout, run.header.revisions[0].records, run.rate, span) for span in spans]
    for batch in run.signals.batches(
        *{name for axis in layout.axes for name in _needed(axis).values()}
    ):
        for tally in tallies:
            tally.add(batch)
    return [tally.metrics() for tally in tallies]
