"""The rig inside the loop's own process. It steps once per tick, so pacing changes no bit."""

from rtctl.contract import Metres, Record, Sample, compiled
from rtctl_sim.faults import IO_ERROR, Kind, has, update
from rtctl_sim.rig import SimulatedRig, drive, sense

_LONGEST_STALL = 61.0  # s: bounds a tick, should stalls follow each other without a break


class Stepped(Record):
    volts: float
    approach: float
    rig: SimulatedRig


class Signals(Record):
    true_position: Metres


@compiled
def read(stepped: Stepped, signals: Signals, sample: Sample) -> int:
    rig = stepped.rig
    for _ in range(int(_LONGEST_STALL / sample.period) if rig.faults.count else 1):
        if sample.tick > 0:
            drive(rig, stepped.volts)
        if rig.faults.count:
            update(rig.faults, sample.tick * sample.period - stepped.approach)
        if sample.tick == 0 or not has(rig.faults, Kind.LOOP_STALL):
            break
        sample.tick += 1  # the plant runs on through a slot that the loop misses
    signals.true_position = rig.motion.position
    if has(rig.faults, Kind.IO_ERROR):
        return IO_ERROR
    sample.position = sense(rig)
    return 0


@compiled
def write(stepped: Stepped, signals: Signals, sample: Sample) -> int:
    if has(stepped.rig.faults, Kind.WRITE_ERROR):
        return IO_ERROR
    stepped.volts = sample.output
    return 0
