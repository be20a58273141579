"""The keys of a sensor and of an amplifier. An axis has both, and a channel one of them."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from rtctl.contract import Metres, Options, OutputUnits, Unit, Volts
from rtctl.contract.options import ANY_CASE, ASCENDING, spelled_like
from rtctl_cards.calibration import Calibration, ChannelCalibration, ChannelEncoder, Encoder

DEVICE = r"[A-Za-z0-9_-]+"
LINE = r"port\d+/line\d+"
Range = Annotated[tuple[Volts, Volts], ASCENDING]
_Bits = Annotated[int, Field(ge=8, le=32)]


def _in_lower_case(name: Any) -> Any:
    """But for the device."""
    if not isinstance(name, str):
        return name
    *device, channel = name.strip().split("/")
    if channel.lower().startswith("line") and device:
        channel = f"{device.pop()}/{channel}"
    return "/".join([*device, channel.lower()])


def pin_name(pattern: str, example: str) -> Any:
    """It may begin with a device, as a CompactDAQ's modules need."""
    return Annotated[
        str, BeforeValidator(_in_lower_case), spelled_like(f"({DEVICE}/)?({pattern})", example)
    ]


_AxisInput, _AxisOutput = pin_name(r"(ai|ctr)\d+", "ai0"), pin_name(r"ao\d+", "ao0")
_Input, _Output = pin_name(rf"(ai|ctr)\d+|{LINE}", "ai1"), pin_name(rf"ao\d+|{LINE}", "port0/line0")


class _Sensing(Options):
    terminal: Annotated[Literal["differential", "rse", "nrse", "pseudo_differential"], ANY_CASE] = (
        "differential"
    )
    input_range: Range = (-10.0, 10.0)
    input_bits: _Bits = 16


class _Driving(Options):
    output_range: Range = (-10.0, 10.0)
    output_bits: _Bits = 16
    amplifier_gain: Annotated[float, Unit("U/V")] | None = (
        None  # negative for an inverting amplifier
    )
    amplifier_offset: Volts | None = None  # on the pin, for an output of 0


class AxisOptions(_Driving, _Sensing):
    input: _AxisInput = "ai0"  # type: ignore[valid-type]
    calibration: Calibration | None = None
    encoder: Encoder | None = None
    noise: Annotated[Metres, Field(ge=0, le=0.1)] = 4e-6
    output: _AxisOutput = "ao0"  # type: ignore[valid-type]


class InputOptions(_Sensing):
    input: _Input  # type: ignore[valid-type]
    calibration: ChannelCalibration | None = None
    encoder: ChannelEncoder | None = None
    noise: Annotated[OutputUnits, Field(ge=0)] = 0.0
    inverted: bool = False  # a line that is low for 1


class OutputOptions(_Driving):
    output: _Output  # type: ignore[valid-type]
    inverted: bool = False
