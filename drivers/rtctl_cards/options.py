"""The rig file's keys that every card has: those of a sensor, and those of an amplifier.

An axis has both groups, an input channel the sensor's, and an output channel the amplifier's. A
driver subclasses these models to add keys of its own.
"""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from rtctl.contract import (
    ANY_CASE,
    ASCENDING,
    Metres,
    Options,
    OutputUnits,
    Unit,
    Volts,
    must_match,
)
from rtctl_cards.calibration import Calibration, ChannelCalibration, ChannelEncoder, Encoder

DEVICE_PATTERN = r"[A-Za-z0-9_-]+"
LINE_PATTERN = r"port\d+/line\d+"

VoltageRange = Annotated[tuple[Volts, Volts], ASCENDING]
_Bits = Annotated[int, Field(ge=8, le=32)]
_Terminal = Annotated[Literal["differential", "rse", "nrse", "pseudo_differential"], ANY_CASE]


def _lower_pin_name(name: object) -> object:
    """Puts a pin's name in lower case but keeps its device's: `Dev1/AI0` becomes `Dev1/ai0`."""
    if not isinstance(name, str):
        return name  # pydantic reports the wrong type
    *device_parts, pin = name.strip().split("/")
    if pin.lower().startswith("line") and device_parts:
        port = device_parts.pop()
        pin = f"{port}/{pin}"
    return "/".join([*device_parts, pin.lower()])


def _pin_spelling(pattern: str, example: str) -> AfterValidator:
    """Checks a pin's name. It may begin with a device, as each module of a CompactDAQ is one."""
    return must_match(f"({DEVICE_PATTERN}/)?({pattern})", example)


_PinName = Annotated[str, BeforeValidator(_lower_pin_name)]
_AxisInputName = Annotated[_PinName, _pin_spelling(r"(ai|ctr)\d+", "ai0")]
_AxisOutputName = Annotated[_PinName, _pin_spelling(r"ao\d+", "ao0")]
_InputName = Annotated[_PinName, _pin_spelling(rf"(ai|ctr)\d+|{LINE_PATTERN}", "ai1")]
_OutputName = Annotated[_PinName, _pin_spelling(rf"ao\d+|{LINE_PATTERN}", "port0/line0")]
LineName = Annotated[_PinName, _pin_spelling(LINE_PATTERN, "port0/line0")]


class _AnalogInputOptions(Options):
    terminal: _Terminal = "differential"
    input_range: VoltageRange = (-10.0, 10.0)
    input_bits: _Bits = 16


class _AnalogOutputOptions(Options):
    output_range: VoltageRange = (-10.0, 10.0)
    output_bits: _Bits = 16
    # output = amplifier_gain × (volts on the pin - amplifier_offset)
    # The gain of an inverting amplifier is negative.
    amplifier_gain: Annotated[float, Unit("U/V")] | None = None
    amplifier_offset: Volts | None = None


class AxisOptions(_AnalogOutputOptions, _AnalogInputOptions):
    """The keys of an axis, under `driver` or `driver.axes.NAME`."""

    input: _AxisInputName = "ai0"
    calibration: Calibration | None = None
    encoder: Encoder | None = None
    noise: Annotated[Metres, Field(ge=0, le=0.1)] = 4e-6  # the sensor's standard deviation
    output: _AxisOutputName = "ao0"


class InputOptions(_AnalogInputOptions):
    """The keys of an input channel, under `driver.inputs.NAME`."""

    input: _InputName
    calibration: ChannelCalibration | None = None
    encoder: ChannelEncoder | None = None
    noise: Annotated[OutputUnits, Field(ge=0)] = 0.0
    inverted: bool = False  # an active-low line


class OutputOptions(_AnalogOutputOptions):
    """The keys of an output channel, under `driver.outputs.NAME`."""

    output: _OutputName
    inverted: bool = False  # an active-low line
