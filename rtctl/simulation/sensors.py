"""The sensor of an axis or of an input channel: its noise, its steps and its faults."""

import math

from rtctl.contract import Record, helper
from rtctl.simulation.converters import Noise, draw, quantise
from rtctl.simulation.faults import Faults, Kind, has


class Sensor(Record):
    reading: float
    sensed: float  # the value that it gives, before its noise
    mirror: (
        float  # where it was last sound: a reversed one turns about this, so that it does not jump
    )
    unplugged: float  # what it reads with its cable pulled
    encoder: int  # with its cable pulled, it stops counting instead
    resolution: float
    noise: Noise


@helper
def follow(sensor: Sensor, faults: Faults, value: float, step: float) -> None:
    """After each step of the plant."""
    if has(faults, Kind.SENSOR_STUCK):
        sensor.sensed += faults.drift * step
    elif has(faults, Kind.SENSOR_REVERSED):
        sensor.sensed = 2.0 * sensor.mirror - value
    else:
        sensor.sensed = sensor.mirror = value


@helper
def place(sensor: Sensor, value: float) -> None:
    """Where the plant is put, and did not move to."""
    sensor.reading = sensor.sensed = sensor.mirror = value


@helper
def sense(sensor: Sensor, faults: Faults) -> float:
    if has(faults, Kind.SENSOR_NAN):
        return math.nan
    if has(faults, Kind.CABLE_PULLED):
        return sensor.reading if sensor.encoder else sensor.unplugged
    if not has(faults, Kind.SENSOR_FROZEN):
        sensor.reading = quantise(
            sensor.sensed + draw(sensor.noise) + faults.spike, sensor.resolution
        )
    return sensor.reading
