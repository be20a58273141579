"""What a sensor's volts, or an encoder's counts, stand for."""

import math
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from rtctl.contract import FieldError, Metres, Options, OutputUnits, Unit, Volts

MOST_POINTS = 64
_POINTS = Field(min_length=2, max_length=MOST_POINTS)


class Calibration(Options):
    """position = offset + gain × volts, or a table of [volts, position] joined by straight lines."""

    gain: Annotated[float, Unit("m/V")] | None = None
    offset: Metres | None = None
    table: Annotated[tuple[tuple[Volts, Metres], ...], _POINTS] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.table and (self.gain is not None or self.offset is not None):
            raise FieldError("table", "cannot stand beside gain and offset: keep one form")
        if self.gain == 0:
            raise FieldError("gain", "cannot be 0: give the sensor's, such as 2.5 mm/V")
        if self.table:
            volts, values = np.diff(self.points())
            if not volts.all() or not ((values > 0).all() or (values < 0).all()):
                raise FieldError(
                    "table", "must rise or fall throughout, with no value twice: check its points"
                )
        return self

    @property
    def complete(self) -> bool:
        return bool(self.table) or (self.gain is not None and self.offset is not None)

    def points(self) -> NDArray[np.float64]:
        """A row of rising volts and a row of values."""
        offset = self.offset or 0.0
        return np.array(sorted(self.table or [(0.0, offset), (1.0, offset + (self.gain or 0.0))])).T

    def value_at(self, reading: float) -> float:
        """Beyond a table, its first or last line goes on."""
        volts, values = self.points()
        k = int(np.clip(np.searchsorted(volts, reading) - 1, 0, len(volts) - 2))
        return float(
            values[k]
            + (values[k + 1] - values[k]) / (volts[k + 1] - volts[k]) * (reading - volts[k])
        )

    @property
    def steepest(self) -> float:
        """For each volt."""
        volts, values = np.diff(self.points())
        return float(np.abs(values / volts).max())


class ChannelCalibration(Calibration):
    """In the channel's unit. The offset may be left out."""

    gain: Annotated[float, Unit("U/V")] | None = None
    offset: OutputUnits | None = None
    table: Annotated[tuple[tuple[Volts, OutputUnits], ...], _POINTS] | None = None

    @property
    def complete(self) -> bool:
        return bool(self.table) or self.gain is not None


class Encoder(Options):
    """A quadrature encoder, all four of whose edges are counted."""

    counts: Annotated[float, Field(ge=1, le=1e12), Unit("")] | None = None  # in a turn of the axis
    step: Annotated[Metres, Field(gt=0)] | None = None
    reversed: bool = False
    start: Metres | None = None  # where it is at the first tick

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.counts is None) == (self.step is None):
            raise FieldError(
                "counts",
                "give either this, which is four times the lines in a turn, or the step of one count",
            )
        return self

    @property
    def per_count(self) -> float:
        return (self.step or math.tau / (self.counts or 1)) * (-1 if self.reversed else 1)


class ChannelEncoder(Encoder):
    step: Annotated[OutputUnits, Field(gt=0)] | None = None
    start: OutputUnits | None = None
