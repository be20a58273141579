"""What `rtctl design red` finds: the r of the robust exact differentiator that suits a recorded motion."""

from pathlib import Path

import numpy as np

from rtctl.analysis.measurement import Measured
from rtctl.analysis.wrap_around import wrap_of
from rtctl.design.red_search import choose_r
from rtctl.design.results import RedDesign
from rtctl.errors import InputError
from rtctl.identification.measurements import Columns, read_measurement


def design_red(file: Path, columns: Columns, axis: str | None) -> RedDesign:
    measurement, log = read_measurement(file, columns, needs_input=False, axis=axis)
    if axis and not log:
        raise InputError(
            f"--axis: {file} is not an rtctl log, so it has no axes: choose the column with --output"
        )
    if measurement.measures is not Measured.POSITION:
        raise InputError(
            f"{file}: its output measures {measurement.measures.word}: choose a position with --output"
        )
    position = measurement.output
    warnings = list(measurement.warnings)
    modulus = wrap_of(position)
    if modulus:
        position = np.unwrap(position, period=modulus)
        warnings.append(
            f"the position wraps every {modulus:.6g}, and this r is for it unwrapped. RED takes each wrap for a jump, "
            "so unwrap the position before it reaches the differentiator"
        )
    return RedDesign(
        choice=choose_r(position, measurement.step),
        rows=len(position),
        step=measurement.step,
        position_unit=measurement.units.position,
        wraps=modulus,
        notes=measurement.notes,
        warnings=warnings,
    )
