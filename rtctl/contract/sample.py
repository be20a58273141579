"""What one tick knows. Drivers and guards share this one record; a controller or differentiator gets a copy."""

from enum import IntEnum
from typing import Annotated

import numpy as np

from rtctl.jit.record import Record, Scratch, Stored
from rtctl.units.quantities import Metres, MetresPerSecond, Seconds, Unit, Volts

_BYTE = Stored(np.int8)
_WORD = Stored(np.int32)


# The numbers in these enumerations are part of the log format.
class Phase(IntEnum):
    APPROACH = 0
    EXPERIMENT = 1
    PARK = 2


class Request(IntEnum):
    """Why a run is asked to end early. All but ABORT park first."""

    NONE = 0
    STOP = 1
    SIGNAL = 2
    RING_FULL = 3
    ORPHANED = 4
    LOG_FAILED = 5
    ABORT = 6


class Trip(IntEnum):
    NONE = 0
    DRIVER_READ = 1
    DRIVER_WRITE = 2
    READING_NOT_FINITE = 3
    READING_OUT_OF_RANGE = 4
    READING_JUMPED = 5
    READING_FROZEN = 6
    START_POSITION = 7
    POSITION_WINDOW = 8
    FOLLOWING_ERROR = 9
    CONTROL_NOT_FINITE = 10
    COIL_HEATING = 11
    OVERRUN_GAP = 12
    OVERRUN_SHARE = 13
    SATURATION = 14
    NO_RESPONSE = 15
    EMERGENCY_STOP = 16
    INDEX_ERROR = 17
    OSCILLATION = 18


class Alert(IntEnum):
    """What a guard warns of, without ending the run."""

    SATURATION = 0
    NO_RESPONSE = 1
    WEIGHT = 2
    STILL_MOVING = 3
    OSCILLATION = 4


class Sample(Record):
    tick: int = -1
    time: Seconds
    reference: Metres
    reference_rate: MetresPerSecond
    reference_acceleration: Annotated[float, Unit("m/s^2")]
    position: Metres
    error: Metres  # position - reference
    velocity: MetresPerSecond
    control: Volts
    disturbance: Volts
    feedforward: Volts
    added_feedforward: Volts  # the part of it that the experiment file asks for
    output: Volts
    lateness: Seconds
    work: Seconds
    trip_value: float
    phase: Annotated[Phase, _BYTE]
    request: Annotated[Request, _BYTE]
    trip: Annotated[Trip, _BYTE]
    last: Annotated[int, _BYTE]  # the schedule ends the run with this tick
    revision: Annotated[int, _WORD]  # counts live changes of the parameters
    driver_status: Annotated[int, _WORD]
    write_status: Annotated[int, _WORD]
    applied: Volts  # the previous tick's limited output less its injected disturbance: an observer's input

    error_rate: Scratch  # velocity - reference_rate
    period: Scratch
    dt: Scratch  # since the previous tick: more than `period` after missed slots
    control_min: Scratch  # beyond these two, the output saturates
    control_max: Scratch
