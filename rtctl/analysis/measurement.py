"""A recorded experiment, from an rtctl log or from another program's file.

`identification/measurement_reader.py` reads one. Identification and `rtctl design red` use it.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import fft

from rtctl.numerics.arrays import Mask, Values
from rtctl.units.quantities import AxisUnits


class OutputKind(IntEnum):
    """What a sensor measures. The value is how often the position is differentiated."""

    POSITION = 0
    SPEED = 1
    ACCELERATION = 2

    @property
    def word(self) -> str:
        """Its name in options, messages and JSON."""
        return self.name.lower()

    def unit(self, position_unit: str) -> str:
        return position_unit + ("", "/s", "/s^2")[self]


class SteadySine(NamedTuple):
    """The whole periods of one frequency of a stepped sine, after its transient."""

    start: float  # s
    end: float  # s
    omega: float  # rad/s


@dataclass
class Measurement:
    """The plant's input and output, sampled evenly."""

    step: float  # s
    output: Values
    input: Values
    excitation: Values | None = None  # what was injected from outside a closed loop
    sines: list[SteadySine] | None = None  # if the excitation is a stepped sine
    missed: Mask | None = None  # the rows whose output is interpolated
    from_log: bool = False  # then the input is the controller's output, and held between samples
    measures: OutputKind = OutputKind.POSITION
    measures_assumed: bool = False  # neither the file nor the user says what the output is
    units: AxisUnits = field(default_factory=AxisUnits)  # of the axis that it is taken for
    other_units: bool = False  # the file states units, and they are not those that were expected
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # about how it was read


def noise_floor(values: Values) -> float:
    """Returns the standard deviation of white noise as strong as the top quarter of the spectrum.

    A squared Hann window keeps slow motion from leaking there. The median ignores tones, and for
    white noise it is ln 2 times the mean.
    """
    window = np.hanning(len(values)) ** 2
    top_quarter = fft.rfft(values * window)[len(values) * 3 // 8 :]
    return math.sqrt(np.median(np.abs(top_quarter) ** 2) / (math.log(2) * window @ window))
