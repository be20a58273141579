"""Identifies the plant from a file, and writes it into a rig file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtctl.analysis.measured_response import ResponseTable
from rtctl.analysis.measurement import Measurement
from rtctl.config.loading import FileName, load_rig, read_rig
from rtctl.contract import Plant
from rtctl.errors import InputError, printable
from rtctl.identification.fit import (
    RECORD_MORE,
    Identification,
    NoModelError,
    identify_as_the_paper,
    identify_measurement,
    identify_response,
)
from rtctl.identification.identified_plant import IdentifiedPlant
from rtctl.identification.measurements import Columns, from_record, log_among, read_measurement
from rtctl.identification.record_fit import as_motion
from rtctl.identification.response_table import is_response, read_response
from rtctl.identification.result import IdentifiedFile
from rtctl.identification.saved_rig import write_rig
from rtctl.identification.sensor_kind import parse_measures
from rtctl.identification.verdict import rests_on_one_sine
from rtctl.importers import read_table
from rtctl.log.layout import AxisLayout
from rtctl.paths import usable
from rtctl.runner.engine.result import Result
from rtctl.runner.replay.logged import logged_plant, logged_rig
from rtctl.units.quantities import AxisUnits

FITS = ("full", "paper", "friction")
_ABSURD = 50  # times the rig file's mass, or that much less. Centimetres for metres make it 100
_SPELLED = {"V": "coil volts", "A": "amperes", "m": "metres", "rad": "radians"}


def identify(
    source: FileName | Sequence[FileName] | Result,
    *,
    input: str | int | None = None,
    output: str | int | None = None,
    excitation: str | int | None = None,
    time: str | int | None = None,
    rate: float | None = None,
    input_scale: float = 1.0,
    output_scale: float = 1.0,
    fit: str = "full",
    band: tuple[float, float] | None = None,
    rig: FileName | None = None,
    axis: str | None = None,
    time_unit: str | None = None,
    units: Mapping[str | int, str] | None = None,
    decimal: str | None = None,
    titles: int | None = None,
    measures: str | None = None,
) -> Identification:
    """The plant's model from a run, a log, or another program's file. `band` is in rad/s.

    `fit` is "full", "paper" (σ from the magnitude) or "friction", which is the full fit and fills `.friction`.
    Look at `.warnings` before using the result.
    `axis` chooses among those of the log, or for another program's file among those of `rig`.
    Several files are joined. `time_unit`, `units`, `decimal` and `titles` say what a record does not, as the flags of
    `rtctl show` do. `measures` says whether an output with no unit is a "position", a "speed" or an "acceleration".
    """
    choices = Columns(time, rate, time_unit, units or {}, decimal, titles)
    columns = replace(
        choices,
        output=output,
        input=input,
        excitation=excitation,
        input_scale=input_scale,
        output_scale=output_scale,
    )
    columns = replace(columns, measures=parse_measures(measures))
    if isinstance(source, Result):
        return Identifier(source, columns, fit, band, rig, axis).found
    files = (
        [usable(source)]
        if isinstance(source, str | os.PathLike)
        else [usable(own) for own in source]
    )
    if not files:
        raise InputError("identify: was given no file: name one")
    return Identifier(files, columns, fit, band, rig, axis).found


class Identifier:
    def __init__(
        self,
        source: Sequence[Path] | Result,
        columns: Columns,
        fit: str,
        band: tuple[float, float] | None,
        rig: FileName | None,
        axis: str | None = None,
    ) -> None:
        if fit not in FITS:
            raise InputError(
                f'--fit: "{printable(fit)}" is not known: choose from {", ".join(FITS)}'
            )
        if band and not band[0] < band[1]:
            raise InputError("--band: is not a range: give the lower frequency first")
        self.fit = fit
        self.name = (
            str(source.path or source.name)
            if isinstance(source, Result)
            else " and ".join(map(str, source))
        )
        self.log: Result | None = None
        self.data: Measurement | ResponseTable
        self._reading_notes: list[str] = []
        if isinstance(source, Result) or log_among(source):
            self.data, self.log = read_measurement(source, columns, axis=axis)
            assert self.log is not None
            self.axis, self.units = self.log.header.layout.axis(axis), self.data.units
            self._rig_axis, self.prior = (
                self._same_axis_in(rig) if rig else (self.axis.name, logged_plant(self.log, axis))
            )
        else:
            chosen = load_rig(rig, 5000).axis(axis)
            self.axis = AxisLayout(chosen.name, chosen.units.position, chosen.units.output)
            self._rig_axis, self.prior, self.units = chosen.name, chosen.plant, chosen.units
            self.data = self._read(source, columns, chosen.units)
            if not rig:  # an angle makes it rotary
                self.units = self.data.units
                self.axis = self.axis._replace(position_unit=self.units.position)
        self.rig = logged_rig(self.log) if self.log and not rig else read_rig(rig)
        if fit == "paper" or (fit == "friction" and self.log):
            self._require_model("--fit paper" if fit == "paper" else "--friction")
        of_this_rig = self.prior.modelled and bool(self.log or (rig and not self.data.other_units))
        # Otherwise forces are in the unit of the input, as they are with --friction for another program's file.
        self.in_newtons = fit == "paper" or (of_this_rig and bool(self.log or fit == "full"))
        try:
            self.found = self._fit(self.prior if of_this_rig else None, band)
        except NoModelError as error:
            raise NoModelError(
                f"{self.name}: {error}", error.response, error.fitted, error.measures
            ) from None
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.found.notes[:0] = self._reading_notes

    def _read(
        self, files: Sequence[Path], columns: Columns, units: AxisUnits
    ) -> Measurement | ResponseTable:
        sheet = read_table(files, columns)
        if columns.input is not None or not is_response(sheet):
            return from_record(sheet, columns, True, units)
        if self.fit == "friction" or not columns.input_scale:
            flag = "--friction" if columns.input_scale else "--input-scale 0"
            raise InputError(
                f"{self.name}: is a frequency response, for which {flag} has no meaning: drop it"
            )
        self._reading_notes = sheet.notes
        return read_response(
            sheet,
            columns.output,
            columns.output_scale / columns.input_scale,
            units,
            columns.measures,
        )

    def _fit(self, prior: Plant | None, band: tuple[float, float] | None) -> Identification:
        if self.fit == "paper":
            return identify_as_the_paper(self.data, self.prior, band)
        scale = self.prior.newtons_per_volt if self.in_newtons else 1.0
        if isinstance(self.data, ResponseTable):
            found = identify_response(self.data, prior, band, scale)
        else:
            found = identify_measurement(self.data, prior, band, scale)
            if self.fit == "full" and rests_on_one_sine(self.data.excitation, found.model):
                cause = f"the data do not excite the plant: one sine gives too few numbers. {RECORD_MORE}"
                raise NoModelError(cause, found.response, found.fitted, found.measures)
        model, words = found.model, self.axis.words
        if self.in_newtons:
            given = self.prior.gain_key + (
                " and resistance are" if self.prior.has_coil_voltage else " is"
            )
            note = f"{given} assumed as in the rig file: the {words['mass']} and all forces scale with that"
        else:
            note = f"forces are in the unit of the input, and the {words['mass']} and the damping follow it"
        found.note_on_scale = note
        found.notes.append(note)
        if self.fit == "friction":
            names = {"inertia": "mass", "viscous": "damping", "coulomb": "coulomb"}
            found.friction = {name: getattr(model, own) for name, own in names.items()} | {
                "offset": scale * found.hold
            }
            model.uncertainty.update(
                {name: model.uncertainty.get(own, 0.0) for name, own in names.items()}
            )
            model.uncertainty["offset"] = scale * model.uncertainty.get("hold", 0.0)
        return found

    def _same_axis_in(self, path: FileName) -> tuple[str, Plant]:
        """The rig's axis that has the name of the log's. Where either has no name, the rig's only one."""
        axes, wanted = load_rig(path, 5000).axes, self.axis.name
        found = axes.get(wanted) or axes.get("")
        if found is None and not wanted and len(axes) == 1:
            (found,) = axes.values()
        if found is None:
            raise InputError(
                f"{path}: has the axes {', '.join(axes)}, and the log's is none of them: name its rig"
            )
        if found.units != self.units:
            theirs, ours = (
                f"{units.position} and {units.output}" for units in (found.units, self.units)
            )
            raise InputError(
                f"{path}: "
                + self.axis.about(f"is in {theirs}, but the log is in {ours}: name its rig")
            )
        return found.name, found.plant

    def _require_model(self, flag: str) -> None:
        if not self.prior.modelled:
            mend = "name with --rig a rig in which its plant has a rough {mass} and its {constant}".format(
                **self.axis.words
            )
            raise InputError(
                f"{flag}: " + self.axis.about(f"has no model of its own to start from: {mend}")
            )

    def report(self) -> IdentifiedFile:
        data = self.data
        return IdentifiedFile(
            identification=self.found,
            name=self.name,
            axis=self.axis.name,
            units=AxisUnits(self.axis.position_unit, self.axis.output_unit),
            simulated=self.log.simulated if self.log else None,
            rows=len(data.output) if isinstance(data, Measurement) else len(data.response.omega),
            step=data.step if isinstance(data, Measurement) else None,
            fit=self.fit,
            in_newtons=self.in_newtons,
        )

    def _refuse_the_absurd(self, path: Path, mass: float) -> None:
        """A wrong unit fits as well as the right one, and shows only here."""
        if 1 / _ABSURD < mass / self.prior.mass < _ABSURD:
            return
        unit, word = self.prior.units.of("kg"), self.axis.words["mass"]
        mend = (
            "check the sensor's calibration"
            if self.log
            else "check the record's units (--unit, --time-unit)"
        )
        raise InputError(
            f"{path}: is not written, because the fit's {word} of {mass:.3g} {unit} is absurd beside the rig file's "
            f"{self.prior.mass:.3g} {unit}: {mend}, or name with --rig a rig whose {word} is roughly right"
        )

    def _refuse_other_units(self, path: Path, data: Measurement) -> None:
        travel, stroke = (
            float(np.ptp(as_motion(data, None).positions)),
            self.prior.stroke[1] - self.prior.stroke[0],
        )
        if data.other_units or travel > 1.2 * stroke:
            length, unit, _ = self.prior.units
            spelled = f"{_SPELLED[unit]} and {_SPELLED[length]}"
            raise InputError(
                f"{path}: is not written, because the data are not in {spelled} "
                f"(they travel {travel:.3g}, and the stroke is {stroke:g} {length}): "
                "give --unit, or --input-scale and --output-scale, or the right rig with --rig"
            )

    def save_rig(self, path: Path) -> list[str]:
        """Gives warnings."""
        self._require_model("--save-rig")
        if doubts := self.found.doubts:
            raise InputError(
                f"{path}: is not written, because rehearsals would trust a doubtful model: {doubts[0]}"
            )
        if isinstance(self.data, Measurement):
            self._refuse_other_units(path, self.data)
        elif self.data.other_units:
            units = self.prior.units
            raise InputError(
                f"{path}: is not written, because the response is not in {units.position} for each {units.output}: "
                "give --unit, or the right rig with --rig"
            )
        plant = IdentifiedPlant(
            self.found, self.prior, self.axis.words, same_zero=self.log is not None
        )
        self._refuse_the_absurd(path, plant.mass)
        origin = "a SIMULATED run" if self.log and self.log.simulated else "a measurement"
        comments = [
            f"The plant{self._rig_axis and ' of ' + self._rig_axis} was identified from {origin}, {self.name}.",
            *plant.comments(),
        ]
        rate = self.log.rate if self.log else 5000
        write_rig(self.rig, self._rig_axis, plant.keys, rate, comments, path, plant.uncertainty)
        return [f"{path}: {loss}" for loss in plant.losses]
