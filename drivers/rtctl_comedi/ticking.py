"""The card inside the tick. One list of instructions writes the last tick's outputs, and then reads the inputs.

So an output leaves at a fixed instant, one sample late. The safe values of a trip or of the last tick do not wait.
"""

import errno
import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import (
    Array,
    Frame,
    Record,
    Volts,
    call,
    clamp,
    compiled,
    field_address,
    for_each_axis,
    helper,
)
from rtctl.jit.record import Stored, dtype_of
from rtctl_cards.scaling import MOST_PINS, Scaling, collect, deliver

_Word = Annotated[int, Stored(np.uint32)]


class Instruction(Record):
    """comedi_insn"""

    kind: _Word
    count: _Word
    data: int
    subdevice: _Word
    channel: _Word
    unused: Annotated[Any, Stored(np.uint32, length=3)]


class Instructions(Record):
    """comedi_insnlist"""

    count: _Word
    first: int


class Converter(Record):
    code: _Word
    most: float
    origin: float
    coefficients: Annotated[NDArray[np.float64], Array(4)]  # the lowest power first


class Wires(Record):
    do_list: int  # addresses of functions
    error_number: int
    device: int  # zeroed on closing
    pending: int  # the outputs have yet to be written
    reads: int  # how many instructions follow the outputs'
    settling_ns: _Word
    asked: Instructions
    # The outputs' come first, and the reverse of the order in which they go safe: the enable line rises last.
    instructions: Annotated[list[Instruction], Array(4 * MOST_PINS)]
    outputs: Annotated[list[Converter], Array(MOST_PINS)]
    inputs: Annotated[list[Converter], Array(MOST_PINS)]
    scaling: Scaling


class Signals(Record):
    sensor_volts: Volts


class AllSignals(Record):
    axes: Annotated[Any, for_each_axis(Signals)]


_INSTRUCTION_BYTES, _NO_DEVICE, _FAILED = dtype_of(Instruction).itemsize, -errno.ENODEV, -errno.EIO


@helper
def _do(wires: Wires, first: int, count: int) -> int:
    """The kernel stops at an instruction that fails."""
    if wires.device == 0:
        return _NO_DEVICE
    wires.asked.count, wires.asked.first = (
        count,
        field_address(wires, "instructions") + first * _INSTRUCTION_BYTES,
    )
    if call(wires.do_list, wires.device, wires.asked) == count:
        return 0
    return -call(wires.error_number) or _FAILED


@helper
def _converted(converter: Converter, value: float) -> float:
    x, c = value - converter.origin, converter.coefficients
    return float(c[0] + x * (c[1] + x * (c[2] + x * c[3])))


@compiled
def read(wires: Wires, signals: AllSignals, frame: Frame) -> int:
    writes = wires.scaling.output_count
    status = (
        _do(wires, 0, writes + wires.reads) if wires.pending else _do(wires, writes, wires.reads)
    )
    wires.pending = 0
    if status == 0:
        for index in range(wires.scaling.input_count):
            wires.scaling.inputs[index].raw = _converted(
                wires.inputs[index], wires.inputs[index].code
            )
        deliver(wires.scaling, signals, frame)
    return status


@compiled
def write(wires: Wires, signals: AllSignals, frame: Frame) -> int:
    collect(wires.scaling, frame)
    count, status = wires.scaling.output_count, 0
    for index in range(count):
        converter = wires.outputs[index]
        code = _converted(converter, wires.scaling.outputs[index].raw)
        converter.code = math.floor(
            clamp(code, 0.0, converter.most) + 0.5
        )  # the kernel refuses one beyond
    wires.pending = not (frame.axes[0].trip or frame.axes[0].last)
    for index in range(0 if wires.pending else count):
        status = min(status, _do(wires, count - 1 - index, 1))
    return status


class Choice(Record):
    output: int


@compiled
def write_one(wires: Wires, choice: Choice) -> int:
    """Its latest code."""
    return _do(wires, wires.scaling.output_count - 1 - choice.output, 1)
