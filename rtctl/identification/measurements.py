"""Reads a measurement from one of our logs, or from another program's file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rtctl.analysis.measurement import Measured, Measurement
from rtctl.errors import InputError
from rtctl.identification.sensor_kind import output_unit, stated_measures
from rtctl.importers import read_table
from rtctl.importers.choices import Choices
from rtctl.importers.sampling import evenly_sampled
from rtctl.importers.table import RawColumn, Sheet, Wanted
from rtctl.importers.timing import Timing
from rtctl.importers.units import Known, known
from rtctl.kernels.signals.sines import SteppedSine
from rtctl.log.hdf5 import open_hdf5
from rtctl.log.layout import AxisLayout, qualified
from rtctl.log.model import EXPERIMENT, FORMAT
from rtctl.numerics.arrays import Values
from rtctl.paths import usable
from rtctl.runner.engine.result import Result, open_log, unfinished
from rtctl.runner.replay.logged import logged_signals
from rtctl.units.quantities import AxisUnits

_STANDSTILL = (
    0.3  # of the highest speed: a record that begins faster has missed the step (empirical)
)
_LATEST_FIRST_ROW = 3  # samples after time 0


@dataclass(frozen=True)
class Columns(Choices):
    """Each is a name, or a number from 1."""

    output: Wanted = None
    input: Wanted = None
    excitation: Wanted = None
    input_scale: float = 1.0
    output_scale: float = 1.0
    measures: Measured | None = None  # what the output is, where its unit does not say


def is_log(path: Path) -> bool:
    """Also a file that can only be a damaged one."""
    try:
        with open_hdf5(usable(path)) as file:
            return bool(file.attrs.get("format") == FORMAT) or {
                "signals",
                "parameters",
                "events",
            } <= set(file)
    except OSError:
        return path.suffix.lower() == ".h5"


def log_among(files: Sequence[Path]) -> Path | None:
    """The only file, if it is a log. Only other programs' files are joined."""
    logs = list(filter(is_log, files))
    if logs and files[1:]:
        raise InputError(
            f"{logs[0]}: is an rtctl log, which is not joined to other files: name it alone"
        )
    return next(iter(logs), None)


def read_measurement(
    source: Path | Sequence[Path] | Result,
    columns: Columns,
    *,
    needs_input: bool = True,
    axis: str | None = None,
    units: AxisUnits | None = None,
) -> tuple[Measurement, Result | None]:
    """`axis` chooses in a log. `units` are those that another program's file is expected in."""
    if not isinstance(source, Result):
        files = [source] if isinstance(source, Path) else source
        if not (path := log_among(files)):
            return from_record(
                read_table(files, columns), columns, needs_input, units or AxisUnits()
            ), None
        source = open_log(path)
    if columns != Columns():
        raise InputError(
            f"{source.path}: is an rtctl log, whose columns and rate are known: drop the flags that name them"
        )
    return _from_log(source, source.header.layout.axis(axis)), source


def from_record(sheet: Sheet, columns: Columns, needs_input: bool, units: AxisUnits) -> Measurement:
    timing = Timing(sheet)
    roles = [
        "output",
        *(["input"] if needs_input else []),
        *([] if columns.excitation is None else ["excitation"]),
    ]
    wanted = sheet.unambiguous(
        {role: getattr(columns, role) for role in (*roles, "time")}, timing.is_time
    )
    sheet.choices = replace(columns, time=wanted["time"])
    sheet.require({f"--{role}": wanted[role] for role in sorted(roles)})
    channels = [sheet.find(wanted[role], f"--{role}") for role in roles]
    if needs_input and channels[0] is channels[1]:
        raise sheet.error("--input and --output are the same column: choose two")
    scales = {"output": columns.output_scale, "input": columns.input_scale}
    unit = output_unit(channels[0].unit)
    stated = stated_measures(sheet, channels[0], unit.measures if unit else None, columns.measures)
    measures = stated or Measured.POSITION
    expected = {"output": measures.unit(units.position), "input": units.output}
    given_position_unit = units.position
    if unit and unit.position_unit and columns.output_scale == 1:
        units = units._replace(position=unit.position_unit)
    step, values = evenly_sampled(sheet, timing, channels)
    factors = [
        _factor(sheet, own, role, expected.get(role), scales.get(role, 1.0), units)
        for role, own in zip(roles, channels, strict=True)
    ]
    position, *others = (
        own * factor * scales.get(role, 1.0)
        for role, own, factor in zip(roles, values, factors, strict=True)
    )
    measurement = Measurement(
        step, position, others[0] if needs_input else np.zeros(0), others[1] if others[1:] else None
    )
    measurement.measures = measures
    measurement.measures_assumed = stated is None
    if needs_input and _is_step_from_rest(measurement):
        _prepend_rest(measurement, _samples_since_step(timing, channels[0], step, sheet.choices))
        sheet.note(
            "the input is constant, so it is taken for a step from 0 at the start, with the axis at rest before"
        )
    # A scale is how a user converts what we cannot.
    if channels[0].unit and columns.output_scale == 1:
        measurement.other_units = not unit or unit.position_unit != given_position_unit
    if needs_input and channels[1].unit and columns.input_scale == 1:
        measurement.other_units |= getattr(known(channels[1].unit), "si", None) != units.output
    measurement.notes, measurement.warnings, measurement.units = sheet.notes, sheet.warnings, units
    return measurement


def _is_step_from_rest(measurement: Measurement) -> bool:
    """Whether the input is constant, and the motion begins with the record, from a standstill."""
    if np.ptp(measurement.input) or not measurement.input[0] or not np.ptp(measurement.output):
        return False
    if measurement.measures is Measured.ACCELERATION:  # it does not show a standstill
        return False
    stride = max(2, len(measurement.output) // 100)
    speeds = np.abs(measurement.output)
    if measurement.measures is Measured.POSITION:
        speeds = np.abs(measurement.output[stride:] - measurement.output[:-stride])
    return bool(speeds[0] < _STANDSTILL * np.quantile(speeds, 0.98))


def _samples_since_step(timing: Timing, position: RawColumn, step: float, choices: Choices) -> int:
    """A logger whose clock starts with the step writes its first row a little later."""
    clock = None if choices.rate else timing.column_of(position)
    if clock is None:
        return 0
    samples = round(np.nanmin(timing.seconds(clock)) / step)
    return samples if 0 <= samples <= _LATEST_FIRST_ROW else 0


def _prepend_rest(measurement: Measurement, samples_since_step: int) -> None:
    rest = (
        len(measurement.output) // 4
    )  # empirical: long enough to pin the force that holds the axis still
    added = rest + samples_since_step
    at_rest = measurement.output[0] if measurement.measures is Measured.POSITION else 0.0
    measurement.output = np.pad(measurement.output, (added, 0), constant_values=at_rest)
    measurement.input = np.pad(
        np.pad(measurement.input, (samples_since_step, 0), mode="edge"), (rest, 0)
    )
    if measurement.excitation is not None:
        measurement.excitation = np.pad(
            np.pad(measurement.excitation, (samples_since_step, 0), mode="edge"), (rest, 0)
        )


def _factor(
    sheet: Sheet, series: RawColumn, role: str, expected: str | None, scale: float, units: AxisUnits
) -> float:
    """To SI, where the column's unit is one that a motion or an input may have."""
    unit, label = sheet.known_unit(series), sheet.label(series)
    motion = output_unit(series.unit) if role == "output" else None
    if motion and motion.position_unit and motion.measures is not Measured.POSITION:
        unit = Known(series.unit, motion.measures.unit(units.position), motion.factor)
    if not series.unit and expected and scale == 1:
        flag = sheet.choices.unit_flag(sheet.handle(series), "UNIT")
        sheet.note(
            f"{label} states no unit, and is taken in {expected}: if it is in another, give {flag}"
        )
    if not unit or unit.si not in (
        *(kind.unit(units.position) for kind in Measured),
        "V",
        "N",
        "A",
        "N m",
    ):
        if series.unit:
            flag = sheet.choices.unit_flag(sheet.handle(series), "UNIT")
            sheet.note(
                f"{label} stays in {series.unit}"
                + f": if that is garbled, give {flag}" * (not unit)
            )
        return 1.0
    if unit.factor != 1:
        sheet.note(f"{label} is converted from {unit.symbol} to {unit.si}")
        if any(
            math.isclose(abs(scale), own, rel_tol=0.01) for own in (unit.factor, 1 / unit.factor)
        ):
            own = sheet.choices.unit_flag(sheet.handle(series), unit.si)
            sheet.warnings.append(
                f"{label} is scaled twice: from {unit.symbol} to {unit.si}, and by --{role}-scale {scale:g}. "
                f"Drop the flag, or give {own} to leave it to the flag"
            )
    return unit.factor


def _from_log(log: Result, axis: AxisLayout) -> Measurement:
    begun = [
        event.tick for event in log.events if event.kind == "phase" and event.detail == "experiment"
    ]
    ticks = log.signals["tick"]
    # The last row of a tripped run holds the bad reading.
    first, end = np.searchsorted(
        log.signals["phase"][: len(ticks) - (log.status == "tripped")], [EXPERIMENT, EXPERIMENT + 1]
    )
    if not begun or end - first < 32:
        raise InputError(
            f"{log.path or log.name}: has hardly any experiment phase ({log.stop_reason}): record a longer run"
        )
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

    measurement = Measurement(
        1 / log.rate, column("position"), column("output", held=True), from_log=True
    )
    measurement.missed = None if grid is None else ~np.isin(grid, ticks)
    measurement.units = AxisUnits(axis.position_unit, axis.output_unit)
    if notice := log.path and unfinished(log.path):
        measurement.notes.append(notice)
    if log.status != "completed":
        measurement.notes.append(f"the run was cut short: {log.stop_reason}")
    sweeps = [
        signal for signal in logged_signals(log, axis.name) or () if isinstance(signal, SteppedSine)
    ]
    if len(sweeps) == 1:
        _, ends, omegas, _ = sweeps[0].table()
        whole = ends <= (len(measurement.output) + 1) * measurement.step
        measurement.sines = np.array([ends - sweeps[0].periods * 2 * np.pi / omegas, ends, omegas])[
            :, whole
        ]
    varying = [
        values / np.ptp(values)
        for values in map(column, ("disturbance", "reference"))
        if np.ptp(values)
    ]
    if not varying:
        measurement.notes.append(axis.about("nothing was injected in this run"))
    measurement.excitation = np.sum([np.zeros_like(measurement.output), *varying], axis=0)
    return measurement
