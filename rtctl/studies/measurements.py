"""Reads a measurement from one of our logs, or from another program's file."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from rtctl.analysis.measurement import Measurement, Values
from rtctl.contract.units import AxisUnits
from rtctl.errors import InputError
from rtctl.kernels.signals.sines import SteppedSine
from rtctl.log.layout import AxisLayout, qualified
from rtctl.log.model import EXPERIMENT, FORMAT
from rtctl.runner.engine.result import Result, open_log, unfinished
from rtctl.runner.replay.logged import logged_signals
from rtctl.tables import read_table
from rtctl.tables.sampling import evenly_sampled, may_be_in


@dataclass(frozen=True)
class Columns:
    """Each is a name, or a number from 1."""

    output: str | int | None = None
    input: str | int | None = None
    excitation: str | int | None = None
    time: str | int | None = None
    rate: float | None = None
    input_scale: float = 1.0
    output_scale: float = 1.0


def is_log(path: Path) -> bool:
    """Also a file that can only be a damaged one."""
    try:
        with h5py.File(path, "r") as file:
            return bool(file.attrs.get("format") == FORMAT)
    except OSError:
        return path.suffix.lower() == ".h5"


def read_measurement(
    source: Path | Result,
    columns: Columns,
    *,
    needs_input: bool = True,
    axis: str | None = None,
    units: AxisUnits | None = None,
) -> tuple[Measurement, Result | None]:
    """`axis` chooses in a log. `units` are those that another program's file is expected in."""
    if isinstance(source, Path) and not is_log(source):
        return _from_table(source, columns, needs_input, units or AxisUnits()), None
    log = source if isinstance(source, Result) else open_log(source)
    if columns != Columns():
        raise InputError(
            f"{log.path}: is an rtctl log, whose columns and rate are known: drop the flags that name them"
        )
    return _from_log(log, log.header.layout.axis(axis)), log


def _from_table(path: Path, columns: Columns, needs_input: bool, units: AxisUnits) -> Measurement:
    table = read_table(path)
    channels = [table.find(columns.output, "--output")]
    if needs_input:
        channels.append(table.find(columns.input, "--input"))
        if channels[0] is channels[1]:
            raise table.error("--input and --output are the same column: choose two")
    if columns.excitation is not None:
        channels.append(table.find(columns.excitation, "--excitation"))
    step, (position, *others) = evenly_sampled(table, channels, columns.time, columns.rate, units.position)
    given = columns.input_scale * others[0] if others else np.zeros(0)
    measurement = Measurement(step, columns.output_scale * position, given, others[1] if others[1:] else None)
    # A scale is how a user converts what we cannot.
    expected = zip(channels, (units.position, units.output), (columns.output_scale, columns.input_scale), strict=False)
    measurement.other_units = any(scale == 1 and not may_be_in(channel, unit) for channel, unit, scale in expected)
    measurement.notes, measurement.units = table.notes, units
    return measurement


def _from_log(log: Result, axis: AxisLayout) -> Measurement:
    begun = [event.tick for event in log.events if event.kind == "phase" and event.detail == "experiment"]
    ticks = log.signals["tick"]
    # The last row of a tripped run holds the bad reading.
    first, end = np.searchsorted(
        log.signals["phase"][: len(ticks) - (log.status == "tripped")], [EXPERIMENT, EXPERIMENT + 1]
    )
    if not begun or end - first < 32:
        raise InputError(f"{log.path}: has hardly any experiment phase ({log.stop_reason}): record a longer run")
    ticks = ticks[first:end]
    time_zero = ticks[0] - round(next(e.time for e in log.events if e.tick == begun[0]) * log.rate)
    grid = None if ticks[-1] - time_zero == len(ticks) - 1 else np.arange(time_zero, ticks[-1] + 1)

    def column(name: str, *, held: bool = False) -> Values:
        values = log.signals[qualified(axis.name, name)][first:end]
        if grid is None:
            return values
        if held:
            return np.asarray(values[np.searchsorted(ticks, grid, "right").clip(1) - 1])
        return np.asarray(np.interp(grid, ticks, values))

    measurement = Measurement(1 / log.rate, column("position"), column("output", held=True), from_log=True)
    measurement.units = AxisUnits(axis.position_unit, axis.output_unit)
    if notice := log.path and unfinished(log.path):
        measurement.notes.append(notice)
    if log.status != "completed":
        measurement.notes.append(f"the run was cut short: {log.stop_reason}")
    sweeps = [signal for signal in logged_signals(log, axis.name) or () if isinstance(signal, SteppedSine)]
    if len(sweeps) == 1:
        _, ends, omegas, _ = sweeps[0].table()
        whole = ends <= (len(measurement.position) + 1) * measurement.step
        measurement.sines = np.array([ends - sweeps[0].periods * 2 * np.pi / omegas, ends, omegas])[:, whole]
    else:
        varying = [values / np.ptp(values) for values in map(column, ("disturbance", "reference")) if np.ptp(values)]
        if not varying:
            measurement.notes.append(axis.about("nothing was injected in this run"))
        measurement.excitation = np.sum([np.zeros_like(measurement.position), *varying], axis=0)
    return measurement
