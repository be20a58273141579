"""The keys of `driver: {type: nidaq}`."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from rtctl.contract import FieldError, Metres, Options, Seconds, Unit, Volts
from rtctl.contract.options import ANY_CASE, ASCENDING, spelled_like

MOST_POINTS = 64

_Range = Annotated[tuple[Volts, Volts], ASCENDING]
_Bits = Annotated[int, Field(ge=8, le=32)]
_DEVICE = r"[A-Za-z0-9_-]+"
_ON_DEVICE = rf"({_DEVICE}/)?"  # a CompactDAQ's modules are devices of their own


def _channel_in_lower_case(name: Any) -> Any:
    if not isinstance(name, str):
        return name
    device, slash, channel = name.strip().rpartition("/")
    return device + slash + channel.lower()


_ANY_CASE_CHANNEL = BeforeValidator(_channel_in_lower_case)


class Converter(NamedTuple):
    device: str
    name: str

    def __str__(self) -> str:
        return f"{self.device}/{self.name}"


class Calibration(Options):
    """position = offset + gain × volts, or a table of [volts, position] joined by straight lines."""

    gain: Annotated[float, Unit("m/V")] | None = None
    offset: Metres | None = None
    table: Annotated[tuple[tuple[Volts, Metres], ...], Field(min_length=2, max_length=MOST_POINTS)] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.table and (self.gain is not None or self.offset is not None):
            raise FieldError("table", "cannot stand beside gain and offset: keep one form")
        if self.gain == 0:
            raise FieldError("gain", "cannot be 0: give the sensor's, such as 2.5 mm/V")
        if self.table:
            volts, metres = np.diff(self.points())
            if not volts.all() or not ((metres > 0).all() or (metres < 0).all()):
                raise FieldError("table", "must rise or fall throughout, with no value twice: check its points")
        return self

    @property
    def complete(self) -> bool:
        return bool(self.table) or (self.gain is not None and self.offset is not None)

    def points(self) -> NDArray[np.float64]:
        """A row of rising volts and a row of metres."""
        offset = self.offset or 0.0
        return np.array(sorted(self.table or [(0.0, offset), (1.0, offset + (self.gain or 0.0))])).T

    @property
    def steepest(self) -> float:
        """Metres per volt."""
        volts, metres = np.diff(self.points())
        return float(np.abs(metres / volts).max())


class Watchdog(Options):
    line: Annotated[str, spelled_like(_ON_DEVICE + r"port\d+/line\d+", "port0/line0")]
    timeout: Annotated[Seconds, Field(ge=1e-3, le=30)] = 0.05


class NidaqOptions(Options):
    device: Annotated[str, spelled_like(_DEVICE, "Dev1")] = "Dev1"
    input: Annotated[str, _ANY_CASE_CHANNEL, spelled_like(_ON_DEVICE + r"ai\d+", "ai0")] = "ai0"
    terminal: Annotated[Literal["differential", "rse", "nrse", "pseudo_differential"], ANY_CASE] = "differential"
    input_range: _Range = (-10.0, 10.0)
    input_bits: _Bits = 16
    output: Annotated[str, _ANY_CASE_CHANNEL, spelled_like(_ON_DEVICE + r"ao\d+", "ao0")] = "ao0"
    output_range: _Range = (-10.0, 10.0)
    output_bits: _Bits = 16
    calibration: Calibration | None = None
    amplifier_gain: Annotated[float, Unit("U/V")] | None = None  # negative for an inverting amplifier
    timing: Annotated[Literal["hardware", "on_demand"], ANY_CASE] = "hardware"
    wait: Annotated[Literal["poll", "interrupt"], ANY_CASE] = "poll"  # for the card's clock
    watchdog: Watchdog | None = None
    noise: Annotated[Metres, Field(ge=0, le=0.1)] = 4e-6

    @property
    def clocked(self) -> bool:
        return self.timing == "hardware"

    @property
    def calibrated(self) -> Calibration | None:
        """The calibration, once it is filled in."""
        return self.calibration if self.calibration and self.calibration.complete else None

    @property
    def sensor_resolution(self) -> float:
        """The coarsest step in metres; 0 without a calibration."""
        low, high = self.input_range
        return (high - low) / 2.0**self.input_bits * self.calibrated.steepest if self.calibrated else 0.0

    @property
    def output_resolution(self) -> float:
        """In coil volts; 0 without the amplifier's gain."""
        low, high = self.output_range
        return (high - low) / 2.0**self.output_bits * abs(self.amplifier_gain or 0.0)

    def channel(self, written: str) -> Converter:
        """A channel that names no device is on `device`."""
        if re.fullmatch(r"a[io]\d+|port\d+/line\d+", written):
            return Converter(self.device, written)
        return Converter(*written.split("/", 1))
