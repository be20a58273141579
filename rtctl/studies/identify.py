"""Identifies the plant from a file, and writes it into a rig file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtctl.analysis.identification import Identification, identify_measurement
from rtctl.analysis.measurement import Measurement
from rtctl.config.loading import FileName, load_rig, read_rig
from rtctl.contract import Plant
from rtctl.errors import InputError, printable
from rtctl.log.layout import AxisLayout
from rtctl.paths import usable
from rtctl.runner.engine.result import Result
from rtctl.runner.replay.logged import logged_plant, logged_rig
from rtctl.studies.measurements import Columns, log_among, read_measurement
from rtctl.studies.saved_rig import write_rig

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
) -> Identification:
    """The plant's model from a run, a log, or another program's file. `band` is in rad/s.

    `fit` is "full", "paper" (σ from the magnitude) or "friction". Look at `.warnings` before using the result.
    `axis` chooses among those of the log, or for another program's file among those of `rig`.
    Several files are joined. The last four keywords say what a record does not, as the flags of `rtctl show` do.
    """
    choices = Columns(time, rate, time_unit, units or {}, decimal, titles)
    columns = replace(
        choices, output=output, input=input, excitation=excitation, input_scale=input_scale, output_scale=output_scale
    )
    if isinstance(source, Result):
        return Identifier(source, columns, fit, band, rig, axis).found
    files = [usable(source)] if isinstance(source, str | os.PathLike) else [usable(own) for own in source]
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
            raise InputError(f'--fit: "{printable(fit)}" is not known: choose from {", ".join(FITS)}')
        if band and not band[0] < band[1]:
            raise InputError("--band: is not a range: give the lower frequency first")
        self.fit = fit
        self.name = str(source.path or source.name) if isinstance(source, Result) else " and ".join(map(str, source))
        self.measurement: Measurement
        self.prior: Plant
        if isinstance(source, Result) or log_among(source):
            self.measurement, self.log = read_measurement(source, columns, axis=axis)
            assert self.log is not None
            self.axis = self.log.header.layout.axis(axis)
            self._rig_axis, self.prior = (
                self._same_axis_in(rig) if rig else (self.axis.name, logged_plant(self.log, axis))
            )
        else:
            chosen = load_rig(rig, 5000).axis(axis)
            self.axis = AxisLayout(chosen.name, chosen.units.position, chosen.units.output)
            self._rig_axis, self.prior = chosen.name, chosen.plant
            self.measurement, self.log = read_measurement(source, columns, units=chosen.units)
        self.rig = logged_rig(self.log) if self.log and not rig else read_rig(rig)
        if fit == "paper" or (fit == "friction" and self.log):
            self._require_model("--fit paper" if fit == "paper" else "--friction")
        try:
            self.found = identify_measurement(self.measurement, self.prior, band, fit)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.found.warnings[:0] = self.measurement.warnings
        if self.prior.stiffness:
            self.found.warnings.append(
                "the rig's model has a spring, and this fit has none: its figures may be far off"
            )

    def _same_axis_in(self, path: FileName) -> tuple[str, Plant]:
        """The rig's axis that has the name of the log's. Where either has no name, the rig's only one."""
        axes, wanted = load_rig(path, 5000).axes, self.axis.name
        found = axes.get(wanted) or axes.get("")
        if found is None and not wanted and len(axes) == 1:
            (found,) = axes.values()
        if found is None:
            raise InputError(f"{path}: has the axes {', '.join(axes)}, and the log's is none of them: name its rig")
        if found.units != self.measurement.units:
            theirs, ours = (f"{units.position} and {units.output}" for units in (found.units, self.measurement.units))
            raise InputError(f"{path}: " + self.axis.about(f"is in {theirs}, but the log is in {ours}: name its rig"))
        return found.name, found.plant

    def _require_model(self, flag: str) -> None:
        if not self.prior.modelled:
            mend = "name with --rig a rig in which its plant has a rough {mass} and its {constant}".format(
                **self.axis.words
            )
            raise InputError(f"{flag}: " + self.axis.about(f"has no model of its own to start from: {mend}"))

    def facts(self) -> dict[str, Any]:
        """What `--json` prints. A value that was neither fitted nor known is None."""
        found, model = self.found, self.found.model
        known = self.fit == "full" or (self.fit == "friction" and self.log is not None)
        return {
            "file": self.name,
            "axis": self.axis.name or None,
            "position_unit": self.axis.position_unit,
            "output_unit": self.axis.output_unit,
            "simulated": self.log.simulated if self.log else None,
            "rows": len(self.measurement.position),
            "step": self.measurement.step,
            "fit": self.fit,
            "K": model.K,
            "tau": model.tau,
            "mu": model.mu if known else None,
            "delay": model.delay if known else None,
            "hold": found.hold,
            **found.friction,
            "uncertainty": model.uncertainty,
            "quality": found.quality,
            "band": found.fitted.omega[[0, -1]].tolist() if len(found.fitted.omega) else None,
            "warnings": found.warnings,
            "notes": found.notes,
        }

    def _refuse_the_absurd(self, path: Path, mass: float) -> None:
        """A wrong unit fits as well as the right one, and shows only here."""
        if 1 / _ABSURD < mass / self.prior.mass < _ABSURD:
            return
        unit, word = self.prior.units.of("kg"), self.axis.words["mass"]
        mend = "check the sensor's calibration" if self.log else "check the record's units (--unit, --time-unit)"
        raise InputError(
            f"{path}: is not written, because the fit's {word} of {mass:.3g} {unit} is absurd beside the rig file's "
            f"{self.prior.mass:.3g} {unit}: {mend}, or name with --rig a rig whose {word} is roughly right"
        )

    def save_rig(self, path: Path) -> None:
        found, model, prior = self.found, self.found.model, self.prior
        units, words = prior.units, self.axis.words
        self._require_model("--save-rig")
        if found.warnings:
            raise InputError(
                f"{path}: is not written, because rehearsals would trust a doubtful model: {found.warnings[0]}"
            )
        travel, stroke = float(np.ptp(self.measurement.position)), prior.stroke[1] - prior.stroke[0]
        if self.measurement.other_units or travel > 1.2 * stroke:
            spelled = f"{_SPELLED[units.output]} and {_SPELLED[units.position]}"
            raise InputError(
                f"{path}: is not written, because the data are not in {spelled} "
                f"(they travel {travel:.3g}, and the stroke is {stroke:g} {units.position}): "
                "give --unit, or --input-scale and --output-scale, or the right rig with --rig"
            )
        damping = prior.newtons_per_volt / model.K
        self._refuse_the_absurd(path, model.tau * damping)
        plant = {
            words["mass"]: f"{model.tau * damping:.5g} {units.of('kg')}",
            "damping": f"{damping:.5g} {units.of('N s/m')}",
        }
        notes = list(found.notes)
        if prior.stop_side:
            plant["hold_voltage"] = f"{found.hold:.5g} {units.output}"
        else:  # it could not rest there with a steady load, so what was measured is friction or noise
            notes.append(f"the hold of {found.hold:.3g} {units.output} is left out, as the axis rests off its stops")
        if self.fit == "full":
            plant |= {
                "coil_time_constant": f"{1e3 * model.mu:.4g} ms",
                "delay": f"{1e3 * round(model.delay, 7):.4g} ms",
            }
        if found.friction:
            friction = max(0.0, found.friction["coulomb"]) * damping / found.friction["viscous"]
            plant["friction"] = f"{friction:.4g} {units.of('N')}"
        origin = "a SIMULATED run" if self.log and self.log.simulated else "a measurement"
        comment = [
            f"The plant{self._rig_axis and ' of ' + self._rig_axis} was identified from {origin}, {self.name}.",
            f"K = {model.K:.5g} {units.of('m/(V s)')}, tau = {1e3 * model.tau:.5g} ms.",
            f"K and tau give damping and {words['mass']}. "
            f"{words['constant']} and resistance were not measured: they stay as given.",
            *notes,
        ]
        write_rig(self.rig, self._rig_axis, plant, 1 / self.measurement.step if self.log else 5000, comment, path)
