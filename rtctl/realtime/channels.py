"""The guard of each further input, and the limiter of each further output."""

import math

from rtctl.contract import Phase, Record, Sample, Scratch, clamp, compiled
from rtctl.contract.sample import Trip
from rtctl.realtime.limits import trip


class ChannelLimits(Record):
    lowest: float
    highest: float
    safe: float
    digital: int
    interlock: int  # an input is the emergency stop, and an output the enable line


class Passing(Record):
    """The number on its way from the driver, or to it."""

    value: Scratch


@compiled
def watch(limits: ChannelLimits, passing: Passing, sample: Sample) -> None:
    if limits.interlock:
        if not passing.value > 0.5:  # a broken wire stops the rig too
            trip(sample, Trip.EMERGENCY_STOP, passing.value)
    elif not math.isfinite(passing.value):
        trip(sample, Trip.READING_NOT_FINITE, passing.value)
    elif not limits.lowest <= passing.value <= limits.highest:
        trip(sample, Trip.READING_OUT_OF_RANGE, passing.value)


@compiled
def limit(limits: ChannelLimits, passing: Passing, sample: Sample) -> None:
    """Only a sound run gets here; the tick puts the safe value in place of this on a trip."""
    if limits.interlock:
        passing.value = 1.0
    elif sample.phase != Phase.EXPERIMENT:
        passing.value = limits.safe
    elif not math.isfinite(passing.value):
        trip(sample, Trip.CONTROL_NOT_FINITE, passing.value)
    elif limits.digital:
        passing.value = 1.0 if passing.value > 0.5 else 0.0
    else:
        passing.value = clamp(passing.value, limits.lowest, limits.highest)
