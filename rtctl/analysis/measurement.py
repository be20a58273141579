"""A recorded experiment, from one of our logs or from another program's file."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rtctl.contract.units import AxisUnits

Values = NDArray[np.float64]


@dataclass
class Measurement:
    step: float  # s
    position: Values
    input: Values
    excitation: Values | None = None  # what was injected from outside a closed loop
    sines: Values | None = None  # of a stepped sine: rows of steady start (s), end (s) and frequency (rad/s)
    missed: NDArray[np.bool_] | None = None  # rows whose position is interpolated
    from_log: bool = False  # then the input is the axis's output, and held between samples
    units: AxisUnits = field(default_factory=AxisUnits)  # of the axis that it is taken for
    other_units: bool = False  # the file states units, and they are not those
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about how it was read
