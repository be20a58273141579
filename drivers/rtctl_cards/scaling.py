"""Between a card's volts, counts and levels and the frame, inside the tick. A driver moves only the `raw` numbers."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Array, Frame, Record, clamp, helper
from rtctl.contract.frame import MOST_AXES, MOST_CHANNELS, sample_of
from rtctl_cards.calibration import MOST_POINTS
from rtctl_cards.pinout import NONE, Kind, Output, Pinout

MOST_PINS = MOST_AXES + MOST_CHANNELS  # each way
_HALF, _WHOLE = 2**31, 2**32  # of a counter


class Reading(Record):
    raw: float
    value: float
    kind: Kind
    axis: int
    channel: int
    inverted: int
    per_count: float
    start: float
    previous: int  # count
    total: int
    points: int
    volts: Annotated[NDArray[np.float64], Array(MOST_POINTS)]
    values: Annotated[NDArray[np.float64], Array(MOST_POINTS)]


class Writing(Record):
    raw: float
    kind: Kind
    axis: int
    channel: int
    inverted: int
    gain: float
    offset: float
    lowest: float
    highest: float


class Scaling(Record):
    """In the order of the `Pinout`."""

    counting: int  # until this is set, each encoder is at its start
    input_count: int
    output_count: int
    outputs: Annotated[list[Writing], Array(MOST_PINS)]
    inputs: Annotated[list[Reading], Array(MOST_PINS)]


def fill(scaling: Scaling, pinout: Pinout) -> None:
    """Without a calibration, a value is the volts or the counts."""
    scaling.input_count, scaling.output_count = len(pinout.inputs), len(pinout.outputs)
    for reading, pin in zip(scaling.inputs, pinout.inputs, strict=False):
        reading.kind, reading.axis, reading.channel, reading.inverted = (
            pin.kind,
            pin.axis,
            pin.channel,
            pin.inverted,
        )
        reading.per_count = pin.options.encoder.per_count if pin.options.encoder else 1.0
        reading.start = pin.start or 0.0
        points = pin.calibration.points() if pin.calibration else np.array([[0.0, 1], [0, 1]])
        reading.points = count = points.shape[1]
        reading.volts[:count], reading.values[:count] = points
    for writing, own in zip(scaling.outputs, pinout.outputs, strict=False):
        writing.kind, writing.axis, writing.channel, writing.inverted = (
            own.kind,
            own.axis,
            own.channel,
            own.inverted,
        )
        writing.gain, (writing.lowest, writing.highest) = own.gain or 1.0, own.range
        writing.offset = own.offset


def safe_frame(pinout: Pinout) -> Frame:
    """An output of 0 where the safe value's voltage is not known."""
    frame = Frame()
    sample_of(frame, 0).tick = -1
    for pin in (pin for pin in pinout.outputs if pin.safe_on_pin is not None):
        set_output(frame, pin, pin.safe)
    return frame


def set_output(frame: Frame, pin: Output, value: float) -> None:
    if pin.axis == NONE:
        frame.outputs[pin.channel] = value
    else:
        sample_of(frame, pin.axis).output = value


@helper
def _calibrated(reading: Reading) -> float:
    k = 1
    while k < reading.points - 1 and reading.raw > reading.volts[k]:
        k += 1
    slope = (reading.values[k] - reading.values[k - 1]) / (reading.volts[k] - reading.volts[k - 1])
    return float(reading.values[k - 1] + slope * (reading.raw - reading.volts[k - 1]))


@helper
def _counted(reading: Reading, counting: int) -> float:
    """By differences, so that the counter may wrap any number of times."""
    count = int(reading.raw)
    reading.total = (
        reading.total + (count - reading.previous + _HALF) % _WHOLE - _HALF if counting else 0
    )
    reading.previous = count
    return reading.start + reading.per_count * reading.total


@helper
def deliver(scaling: Scaling, signals: Any, frame: Frame) -> None:
    """From each `raw` to the frame, and to each axis's `sensor_volts`."""
    for index in range(scaling.input_count):
        reading = scaling.inputs[index]
        if reading.kind == Kind.ANALOG:
            reading.value = _calibrated(reading)
        elif reading.kind == Kind.COUNTER:
            reading.value = _counted(reading, scaling.counting)
        else:
            reading.value = 1.0 if (reading.raw != 0.0) != (reading.inverted != 0) else 0.0
        if reading.axis == NONE:
            frame.inputs[reading.channel] = reading.value
        else:
            frame.axes[reading.axis].position = reading.value
            signals.axes[reading.axis].sensor_volts = (
                reading.raw if reading.kind == Kind.ANALOG else 0.0
            )
    scaling.counting = 1


@helper
def collect(scaling: Scaling, frame: Frame) -> None:
    """From the frame to each `raw`."""
    for index in range(scaling.output_count):
        writing = scaling.outputs[index]
        value = (
            frame.outputs[writing.channel]
            if writing.axis == NONE
            else frame.axes[writing.axis].output
        )
        if writing.kind == Kind.LINE:
            writing.raw = 1.0 if (value > 0.5) != (writing.inverted != 0) else 0.0
        else:  # out of range is an error on a card, not a clamp, and the division may round past the end
            writing.raw = clamp(
                writing.offset + value / writing.gain, writing.lowest, writing.highest
            )
