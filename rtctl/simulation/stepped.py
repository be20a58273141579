"""The rig inside the loop's own process. It steps once per tick, so pacing changes no bit."""

from typing import Annotated, Any

from rtctl.contract import Frame, Metres, Record, compiled, for_each_axis
from rtctl.jit.bad_index import BAD_INDEX_IN_PLANT, PLANT_CODE, note_bad_index
from rtctl.simulation.faults import IO_ERROR, Kind, has
from rtctl.simulation.packing import count_of
from rtctl.simulation.rig import (
    SimulatedRig,
    axis_of,
    bad_index_in,
    drive,
    output_of,
    read_status,
    sense_input,
    update_faults,
)
from rtctl.simulation.sensors import sense

_LONGEST_STALL = 61.0  # s: bounds a tick, should stalls follow each other without a break


class Signals(Record):
    true_position: Metres


class AllSignals(Record):
    axes: Annotated[Any, for_each_axis(Signals)]


@compiled
def read(rig: SimulatedRig, signals: AllSignals, frame: Frame) -> int:
    lead = frame.axes[0]
    for _ in range(int(_LONGEST_STALL / lead.period) if rig.faulty else 1):
        if lead.tick > 0:
            drive(rig, True, False)
        if rig.faulty:
            update_faults(rig, lead.tick * lead.period - rig.approach)
        if lead.tick == 0 or not has(rig, Kind.LOOP_STALL):
            break
        lead.tick += 1  # the plant runs on through a slot that the loop misses
    status = read_status(rig)
    if status == BAD_INDEX_IN_PLANT:
        note_bad_index(frame.bad_index, PLANT_CODE, *bad_index_in(rig))
    for index in range(count_of(rig.axes)):
        axis = axis_of(rig, index)
        signals.axes[index].true_position = axis.motion.position
        if status == 0:
            frame.axes[index].position = sense(axis.sensor, axis.faults)
    if status == 0:
        for index in range(count_of(rig.inputs)):
            frame.inputs[index] = sense_input(rig, index)
    return status


@compiled
def write(rig: SimulatedRig, signals: AllSignals, frame: Frame) -> int:
    if has(rig, Kind.WRITE_ERROR):
        return IO_ERROR
    for index in range(count_of(rig.axes)):
        axis_of(rig, index).command = frame.axes[index].output
    for index in range(count_of(rig.outputs)):
        output_of(rig, index).command = frame.outputs[index]
    return 0
