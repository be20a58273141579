"""A recorded experiment, from one of our logs or from another program's file."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rtctl.numerics.arrays import Values
from rtctl.units.quantities import AxisUnits


class Measured(IntEnum):
    """What a sensor measures. The value is how often the position is differentiated."""

    POSITION = 0
    SPEED = 1
    ACCELERATION = 2

    @property
    def word(self) -> str:
        return self.name.lower()

    def unit(self, position_unit: str) -> str:
        return position_unit + ("", "/s", "/s^2")[self]


@dataclass
class Measurement:
    step: float  # s
    output: Values  # the plant's
    input: Values
    excitation: Values | None = None  # what was injected from outside a closed loop
    sines: Values | None = (
        None  # of a stepped sine: rows of steady start (s), end (s) and frequency (rad/s)
    )
    missed: NDArray[np.bool_] | None = None  # rows whose output is interpolated
    from_log: bool = False  # then the input is the controller's output, and held between samples
    measures: Measured = Measured.POSITION
    measures_assumed: bool = False  # neither the file nor the user says what the output is
    units: AxisUnits = field(default_factory=AxisUnits)  # of the axis that it is taken for
    other_units: bool = False  # the file states units, and they are not those
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about how it was read


def noise_floor(values: Values) -> float:
    """The deviation of white noise that is as strong as the top of their spectrum."""
    window = np.hanning(len(values)) ** 2
    power = np.abs(fft.rfft(values * window)[len(values) * 3 // 8 :]) ** 2
    return math.sqrt(np.median(power) / (math.log(2) * window @ window))
