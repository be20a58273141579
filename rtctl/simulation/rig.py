"""The whole simulated rig: amplifiers, plants, sensors, channels and their faults."""

from enum import IntEnum

from rtctl.contract import Record, compiled, helper
from rtctl.jit.pointers import locator
from rtctl.simulation import shared_plant
from rtctl.simulation.converters import quantise
from rtctl.simulation.faults import IO_ERROR, Faults, Kind, has, update
from rtctl.simulation.motion import Motion, advance
from rtctl.simulation.packing import Part, address_in, count_of
from rtctl.simulation.sensors import Sensor, follow, place, sense
from rtctl.simulation.shared_plant import Shared

NONE = -1  # in place of an index


class Source(IntEnum):
    """What an input channel reads."""

    CONSTANT = 0
    POSITION = 1
    SPEED = 2
    CURRENT = 3
    PLANT = 4
    OUTPUT = 5
    EMERGENCY_STOP = 6


class SimulatedAxis(Record):
    command: float  # the output that was last written
    output_resolution: float
    plant_input: int  # its places in the shared plant
    plant_output: int
    conductance: float
    back_emf: float
    sensor: Sensor
    faults: Faults
    motion: Motion  # only its position, speed and coil, if the shared plant moves it


class SimulatedInput(Record):
    source: Source
    index: int  # of that axis, plant's output or channel
    constant: float
    digital: int
    sensor: Sensor
    faults: Faults


class SimulatedOutput(Record):
    command: float
    resolution: float
    plant_input: int


class SimulatedRig(Record):
    step: float  # s
    approach: float
    enable: int  # the output channel that is the enable line
    faulty: int  # whether any fault is planned
    active: int  # the faults in effect on any axis, as in `Faults`
    stall_left: float
    axes: Part
    inputs: Part
    outputs: Part
    shared: Part  # none or one


_axis_at, _input_at, _output_at = (
    locator(SimulatedAxis),
    locator(SimulatedInput),
    locator(SimulatedOutput),
)
_shared_at = locator(Shared)


@helper
def axis_of(rig: SimulatedRig, index: int) -> SimulatedAxis:
    return _axis_at(address_in(rig.axes, index))


@helper
def input_of(rig: SimulatedRig, index: int) -> SimulatedInput:
    return _input_at(address_in(rig.inputs, index))


@helper
def output_of(rig: SimulatedRig, index: int) -> SimulatedOutput:
    return _output_at(address_in(rig.outputs, index))


@helper
def _shared_of(rig: SimulatedRig) -> Shared:
    return _shared_at(address_in(rig.shared, 0))


@helper
def update_faults(rig: SimulatedRig, time: float) -> None:
    rig.active, rig.stall_left = 0, 0.0
    for index in range(count_of(rig.axes)):
        faults = axis_of(rig, index).faults
        update(faults, time)
        rig.active |= faults.active
        rig.stall_left = max(rig.stall_left, faults.stall_left)
    for index in range(count_of(rig.inputs)):
        update(input_of(rig, index).faults, time)


@helper
def read_status(rig: SimulatedRig) -> int:
    if has(rig, Kind.IO_ERROR):
        return IO_ERROR
    return shared_plant.status_of(_shared_of(rig)) if count_of(rig.shared) else 0


@helper
def bad_index_in(rig: SimulatedRig) -> tuple[int, int]:
    """The status and the word of the plant's first bad index, for a read that gives BAD_INDEX_IN_PLANT."""
    shared = _shared_of(rig)
    return shared.index_status, shared.index_word


@helper
def is_enabled(rig: SimulatedRig) -> bool:
    return rig.enable == NONE or output_of(rig, rig.enable).command > 0.5


@helper
def drive(rig: SimulatedRig, powered: bool, held: bool) -> None:
    """One step. While it is `held`, the shared plant stays in its initial state."""
    powered = powered and is_enabled(rig)
    for index in range(count_of(rig.axes)):
        axis = axis_of(rig, index)
        output = _amplify(axis) if powered else 0.0
        if axis.plant_input != NONE:
            _shared_of(rig).commands[axis.plant_input] = output
        if axis.plant_output == NONE:
            _move(axis, output)
            follow(axis.sensor, axis.faults, axis.motion.position, rig.step)
        else:
            axis.motion.coil = output
    if count_of(rig.shared):
        _move_shared(rig, held)
    for index in range(count_of(rig.inputs)):
        channel = input_of(rig, index)
        follow(channel.sensor, channel.faults, _true_value(rig, channel), rig.step)


@helper
def _amplify(axis: SimulatedAxis) -> float:
    output = quantise(axis.command, axis.output_resolution)
    if has(axis.faults, Kind.ACTUATOR_DEAD):
        return 0.0
    return -output if has(axis.faults, Kind.ACTUATOR_REVERSED) else output


@helper
def _move(axis: SimulatedAxis, output: float) -> None:
    advance(axis.motion, output, axis.faults.load, has(axis.faults, Kind.JAMMED))


@helper
def _feed_channels(rig: SimulatedRig, shared: Shared) -> None:
    for index in range(count_of(rig.outputs)):
        channel = output_of(rig, index)
        if channel.plant_input != NONE:
            shared.commands[channel.plant_input] = quantise(channel.command, channel.resolution)


@helper
def _move_shared(rig: SimulatedRig, held: bool) -> None:
    shared = _shared_of(rig)
    _feed_channels(rig, shared)
    if held:
        shared_plant.restart(shared)
    else:
        shared_plant.advance(shared)
    for index in range(count_of(rig.axes)):
        axis = axis_of(rig, index)
        if axis.plant_output != NONE:
            position = shared.outputs[axis.plant_output]
            axis.motion.position, axis.motion.speed = (
                position,
                (position - axis.motion.position) / rig.step,
            )
            follow(axis.sensor, axis.faults, position, rig.step)


@helper
def _true_value(rig: SimulatedRig, channel: SimulatedInput) -> float:
    if channel.source == Source.PLANT:
        return float(_shared_of(rig).outputs[channel.index])
    if channel.source == Source.OUTPUT:
        output = output_of(rig, channel.index)
        return quantise(output.command, output.resolution)
    if channel.source == Source.CONSTANT or channel.source == Source.EMERGENCY_STOP:
        return channel.constant
    axis = axis_of(rig, channel.index)
    if channel.source == Source.CURRENT:
        return (axis.motion.coil - axis.back_emf * axis.motion.speed) * axis.conductance
    return axis.motion.position if channel.source == Source.POSITION else axis.motion.speed


@helper
def sense_input(rig: SimulatedRig, index: int) -> float:
    channel = input_of(rig, index)
    reading = sense(channel.sensor, channel.faults)
    if channel.source == Source.EMERGENCY_STOP and has(rig, Kind.EMERGENCY_STOP):
        return 0.0
    if channel.digital:
        return 1.0 if reading > 0.5 else 0.0
    return reading


@compiled
def settle(rig: SimulatedRig) -> None:
    """Puts the shared plant, if any, into the state in its `initial`, and every sensor where its plant is."""
    if count_of(rig.shared):
        _feed_channels(rig, _shared_of(rig))
        shared_plant.restart(_shared_of(rig))
    for index in range(count_of(rig.axes)):
        axis = axis_of(rig, index)
        if axis.plant_output != NONE:
            axis.motion.position = _shared_of(rig).outputs[axis.plant_output]
        place(axis.sensor, axis.motion.position)
    for index in range(count_of(rig.inputs)):
        place(input_of(rig, index).sensor, _true_value(rig, input_of(rig, index)))
