"""The simulated sensor of an axis or of an input channel: its noise, resolution and faults."""

import math

from rtctl.contract import Record, helper
from rtctl.simulation.converters import Noise, draw_noise, quantise
from rtctl.simulation.faults import FaultKind, Faults, is_active


class Sensor(Record):
    reading: float  # the latest, which a frozen sensor repeats
    noiseless: float  # the value that it gives, before noise and quantisation
    last_healthy: float  # a reversed sensor mirrors about this value, so that it does not jump
    unplugged_reading: float  # what an analogue sensor reads with its cable pulled
    is_encoder: int  # with its cable pulled, an encoder stops counting instead
    resolution: float
    noise: Noise


@helper
def track_value(sensor: Sensor, faults: Faults, true_value: float, step: float) -> None:
    """Lets the sensor follow the plant, after each step of `step` seconds."""
    if is_active(faults, FaultKind.SENSOR_STUCK):
        sensor.noiseless += faults.drift * step
    elif is_active(faults, FaultKind.SENSOR_REVERSED):
        sensor.noiseless = 2.0 * sensor.last_healthy - true_value
    else:
        sensor.noiseless = true_value
        sensor.last_healthy = true_value


@helper
def reset_sensor(sensor: Sensor, true_value: float) -> None:
    """Sets the sensor to a value at which the plant was placed, whatever its faults."""
    sensor.reading = true_value
    sensor.noiseless = true_value
    sensor.last_healthy = true_value


@helper
def read_sensor(sensor: Sensor, faults: Faults) -> float:
    """Takes a reading, with noise, quantisation and the faults that are in effect."""
    if is_active(faults, FaultKind.SENSOR_NAN):
        return math.nan
    if is_active(faults, FaultKind.CABLE_PULLED):
        return sensor.reading if sensor.is_encoder else sensor.unplugged_reading
    if not is_active(faults, FaultKind.SENSOR_FROZEN):
        analogue_value = sensor.noiseless + draw_noise(sensor.noise) + faults.offset
        sensor.reading = quantise(analogue_value, sensor.resolution)
    return sensor.reading
