"""The plant inside the loop's own process. It steps once per tick, so pacing changes no bit."""

from rtctl.contract import Metres, Record, Sample, compiled
from rtctl_sim.converters import Noise, draw, quantise
from rtctl_sim.motion import Motion, advance


class Stepped(Record):
    volts: float
    sensor_resolution: float
    output_resolution: float
    noise: Noise
    motion: Motion


class Signals(Record):
    true_position: Metres


@compiled
def read(rig: Stepped, signals: Signals, sample: Sample) -> int:
    if sample.tick > 0:
        advance(rig.motion, rig.volts)
    signals.true_position = rig.motion.position
    sample.position = quantise(rig.motion.position + draw(rig.noise), rig.sensor_resolution)
    return 0


@compiled
def write(rig: Stepped, signals: Signals, sample: Sample) -> int:
    rig.volts = quantise(sample.output, rig.output_resolution)
    return 0
