"""The whole simulated rig: amplifier, carriage, sensor and their faults."""

import math

from rtctl.contract import Plant, Record, helper
from rtctl_sim.converters import Noise, draw, quantise, seeded
from rtctl_sim.faults import Faults, Kind, has, plan
from rtctl_sim.motion import Motion, advance, at_rest
from rtctl_sim.options import SimOptions

# The sensor gives 1 V at the lower stop and 8.2 V at the upper one; with its cable pulled, the input reads 10 V.
SENSOR_LOW, SENSOR_SPAN, RAIL = 1.0, 7.2, 10.0


class SimulatedRig(Record):
    reading: float
    sensed: float  # the position that the sensor gives, before its noise
    mirror: float  # where the sensor was last sound: a reversed one turns about it, so that it does not jump
    step: float  # s
    rail: float
    sensor_resolution: float
    output_resolution: float
    noise: Noise
    faults: Faults
    motion: Motion


def build(options: SimOptions, plant: Plant, rate: float, substeps: int = 1) -> SimulatedRig:
    low, high = plant.stroke
    return SimulatedRig(
        reading=low,
        sensed=low,
        mirror=low,
        step=1 / (rate * substeps),
        rail=low + (high - low) * (RAIL - SENSOR_LOW) / SENSOR_SPAN,
        sensor_resolution=options.sensor_resolution,
        output_resolution=options.output_resolution,
        noise=seeded(options.noise, options.seed),
        faults=plan(options.faults, 1 / rate),
        motion=at_rest(plant, 1 / (rate * substeps), plant.delay_samples(rate) * substeps),
    )


@helper
def drive(rig: SimulatedRig, volts: float) -> None:
    """One step."""
    volts = quantise(volts, rig.output_resolution)
    if has(rig.faults, Kind.ACTUATOR_DEAD):
        volts = 0.0
    elif has(rig.faults, Kind.ACTUATOR_REVERSED):
        volts = -volts
    rig.motion.load = rig.faults.load
    before = rig.motion.position
    advance(rig.motion, volts)
    if has(rig.faults, Kind.JAMMED):
        rig.motion.position, rig.motion.speed = before, 0.0
    if has(rig.faults, Kind.SENSOR_STUCK):
        rig.sensed += rig.faults.drift * rig.step
    elif has(rig.faults, Kind.SENSOR_REVERSED):
        rig.sensed = 2.0 * rig.mirror - rig.motion.position
    else:
        rig.sensed = rig.mirror = rig.motion.position


@helper
def sense(rig: SimulatedRig) -> float:
    """The reading, in metres."""
    if has(rig.faults, Kind.SENSOR_NAN):
        return math.nan
    if has(rig.faults, Kind.CABLE_PULLED):
        return rig.rail
    if not has(rig.faults, Kind.SENSOR_FROZEN):
        rig.reading = quantise(rig.sensed + draw(rig.noise) + rig.faults.spike, rig.sensor_resolution)
    return rig.reading
