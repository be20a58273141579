"""The Comedi driver's compiled functions, which run inside the tick.

A tick makes one call, `comedi_do_insnlist`, from `read`. Its list of instructions first writes the
outputs that the previous tick computed, and then reads the inputs. An output therefore leaves the
card at a fixed instant, one sample late. Only the safe values of a trip or of the last tick are
written at once, by `write`.

Each function returns 0, or a negative `errno` value.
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
    Stored,
    Volts,
    call,
    clamp,
    compiled,
    field_address,
    for_each_axis,
    helper,
)
from rtctl_cards.scaling import MAX_PINS, Scaling, collect, deliver

POLYNOMIAL_TERMS = 4  # the length of the array in a comedi_polynomial_t
_INSTRUCTION_BYTES = 40  # the size of an `Instruction`
# An output has one instruction. An input has up to three: select it, wait for it, and read it.
_MAX_INSTRUCTIONS = (1 + 3) * MAX_PINS

_NO_DEVICE = -errno.ENODEV
_IO_ERROR = -errno.EIO

_Uint32 = Annotated[int, Stored(np.uint32)]


class Instruction(Record):
    """The `comedi_insn` of comedi.h."""

    opcode: _Uint32
    word_count: _Uint32
    data_address: int
    subdevice: _Uint32
    chanspec: _Uint32  # the channel's number, range and reference
    unused: Annotated[NDArray[np.uint32], Stored(np.uint32, length=3)]


class InstructionList(Record):
    """The `comedi_insnlist` of comedi.h."""

    count: _Uint32
    first_address: int


class DataWord(Record):
    """The `lsampl_t` that an instruction reads or writes."""

    value: _Uint32


class Converter(Record):
    """The latest code of one pin's converter, and its calibration polynomial.

    The polynomial gives volts from a code for an input, and a code from volts for an output.
    """

    code: DataWord
    max_code: float
    origin: float
    coefficients: Annotated[NDArray[np.float64], Array(POLYNOMIAL_TERMS)]  # lowest power first


class State(Record):
    """The port's state. `Card` fills it in."""

    do_insnlist: int  # the address of comedi_do_insnlist
    get_errno: int  # the address of comedi_errno
    device: int  # the comedi_t pointer; 0 once the device is closed
    is_write_pending: int  # whether the next `read` must write the outputs first
    read_instruction_count: int
    settling_ns: DataWord
    request: InstructionList
    # First come the writes, in the reverse of the pinout's order, so that the enable line rises
    # last. The reads follow them.
    instructions: Annotated[list[Instruction], Array(_MAX_INSTRUCTIONS)]
    # These are in the pinout's order.
    outputs: Annotated[list[Converter], Array(MAX_PINS)]
    inputs: Annotated[list[Converter], Array(MAX_PINS)]
    scaling: Scaling


class Signals(Record):
    """What the driver logs for each axis."""

    sensor_volts: Volts


class AllSignals(Record):
    axes: Annotated[Any, for_each_axis(Signals)]


class OutputSelection(Record):
    """The argument of `write_output`, since a compiled function takes only records."""

    index: int  # in the pinout's outputs


@helper
def _execute(state: State, first: int, count: int) -> int:
    """Executes `count` instructions from index `first`. The kernel stops at one that fails."""
    if state.device == 0:
        return _NO_DEVICE
    state.request.count = count
    state.request.first_address = field_address(state, "instructions") + first * _INSTRUCTION_BYTES
    if call(state.do_insnlist, state.device, state.request) == count:
        return 0
    return -call(state.get_errno) or _IO_ERROR


@helper
def _execute_write(state: State, output_index: int) -> int:
    """Writes the latest code of one output."""
    return _execute(state, state.scaling.output_count - 1 - output_index, 1)


@helper
def _evaluate_polynomial(converter: Converter, value: float) -> float:
    """Evaluates the calibration polynomial about its origin, by Horner's rule."""
    x = value - converter.origin
    c = converter.coefficients
    return float(c[0] + x * (c[1] + x * (c[2] + x * c[3])))


@compiled
def read(state: State, signals: AllSignals, frame: Frame) -> int:
    """Writes any pending outputs and reads every input, in one call of the library."""
    write_count = state.scaling.output_count
    if state.is_write_pending:
        status = _execute(state, 0, write_count + state.read_instruction_count)
    else:
        status = _execute(state, write_count, state.read_instruction_count)
    state.is_write_pending = 0
    if status == 0:
        for index in range(state.scaling.input_count):
            converter = state.inputs[index]
            state.scaling.inputs[index].raw = _evaluate_polynomial(converter, converter.code.value)
        deliver(state.scaling, signals, frame)
    return status


@compiled
def write(state: State, signals: AllSignals, frame: Frame) -> int:
    """Computes the outputs' codes, for the next `read` to write.

    In a run's last tick no `read` follows. The outputs are then written here, the enable line
    first, and each by a call of its own, so that one failure holds up no other output.
    """
    collect(state.scaling, frame)
    for index in range(state.scaling.output_count):
        converter = state.outputs[index]
        exact_code = _evaluate_polynomial(converter, state.scaling.outputs[index].raw)
        # The kernel refuses a code beyond the converter's range, and does not clip it.
        converter.code.value = math.floor(clamp(exact_code, 0.0, converter.max_code) + 0.5)

    state.is_write_pending = not (frame.axes[0].trip or frame.axes[0].last)
    status = 0
    if not state.is_write_pending:
        for index in range(state.scaling.output_count):
            status = min(status, _execute_write(state, index))
    return status


@compiled
def write_output(state: State, selection: OutputSelection) -> int:
    """Writes the code that `write` last computed for one output."""
    return _execute_write(state, selection.index)
