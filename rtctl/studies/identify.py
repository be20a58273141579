"""Identifies the plant from a file, and writes it into a rig file."""

from pathlib import Path
from typing import Any

import numpy as np

from rtctl.analysis.identification import Identification, identify_measurement
from rtctl.analysis.measurement import Measurement
from rtctl.config.document import Document, dump
from rtctl.config.loading import FileName, load_rig, read_rig
from rtctl.config.rig import build_rig, without_defaults
from rtctl.contract import Plant
from rtctl.errors import InputError, printable
from rtctl.log.output import write_new
from rtctl.runner.engine.result import Result
from rtctl.runner.replay.logged import logged_plant, logged_rig
from rtctl.studies.measurements import Columns, read_measurement

FITS = ("full", "paper", "friction")


def identify(
    source: FileName | Result,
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
) -> Identification:
    """The plant's model from a run, a log, or another program's file. `band` is in rad/s.

    `fit` is "full", "paper" (σ from the magnitude) or "friction". Look at `.warnings` before using the result.
    """
    columns = Columns(output, input, excitation, time, rate, input_scale, output_scale)
    return Identifier(source if isinstance(source, Result) else Path(source), columns, fit, band, rig).found


class Identifier:
    def __init__(
        self, source: Path | Result, columns: Columns, fit: str, band: tuple[float, float] | None, rig: FileName | None
    ) -> None:
        if fit not in FITS:
            raise InputError(f'--fit: "{printable(fit)}" is not known: choose from {", ".join(FITS)}')
        if band and not band[0] < band[1]:
            raise InputError("--band: is not a range: give the lower frequency first")
        self.fit = fit
        self.measurement: Measurement
        self.measurement, self.log = read_measurement(source, columns)
        self.name = str(source.path or source.name) if isinstance(source, Result) else str(source)
        self.rig: Document = logged_rig(self.log) if self.log and not rig else read_rig(rig)
        self.prior: Plant = logged_plant(self.log) if self.log and not rig else load_rig(rig, 5000).plant
        try:
            self.found = identify_measurement(self.measurement, self.prior, band, fit)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def facts(self) -> dict[str, Any]:
        """What `--json` prints. A value that was neither fitted nor known is None."""
        found, model = self.found, self.found.model
        known = self.fit == "full" or (self.fit == "friction" and self.log is not None)
        return {
            "file": self.name,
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

    def save_rig(self, path: Path) -> None:
        found, model, prior = self.found, self.found.model, self.prior
        if found.warnings:
            raise InputError(
                f"{path}: is not written, because rehearsals would trust a doubtful model: {found.warnings[0]}"
            )
        travel, stroke = float(np.ptp(self.measurement.position)), prior.stroke[1] - prior.stroke[0]
        if self.measurement.other_units or travel > 1.2 * stroke:
            raise InputError(
                f"{path}: is not written, because the data are not in coil volts and metres "
                f"(they travel {travel:.3g}, and the stroke is {stroke:g} m): "
                "give --input-scale and --output-scale, or the right rig with --rig"
            )
        damping = prior.newtons_per_volt / model.K
        plant = {"mass": f"{model.tau * damping:.5g} kg", "damping": f"{damping:.5g} N s/m"}
        plant["hold_voltage"] = f"{found.hold:.5g} V"
        if self.fit == "full":
            plant |= {
                "coil_time_constant": f"{1e3 * model.mu:.4g} ms",
                "delay": f"{1e3 * round(model.delay, 7):.4g} ms",
            }
        if found.friction:
            plant["friction"] = f"{max(0.0, found.friction['coulomb']) * damping / found.friction['viscous']:.4g} N"
        keys = without_defaults(self.rig) | {"plant": (self.rig.data.get("plant") or {}) | plant}
        build_rig(Document(str(path), keys), 1 / self.measurement.step if self.log else 5000)
        origin = "a SIMULATED run" if self.log and self.log.simulated else "a measurement"
        comment = [
            f"The plant was identified from {origin}, {self.name}.",
            f"K = {model.K:.5g} m/(V s), tau = {1e3 * model.tau:.5g} ms.",
            "K and tau give damping and mass. force_constant and resistance were not measured: they stay as given.",
            *found.notes,
        ]
        write_new(path, comment, dump(keys))
