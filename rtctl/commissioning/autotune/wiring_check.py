"""Recognises reversed wiring in a run that tripped before the plant was identified."""

import numpy as np

from rtctl.contract.sample import Phase, Trip
from rtctl.log.layout import qualified_name
from rtctl.model.axis import Axis
from rtctl.numerics.arrays import Values
from rtctl.runner.engine.result import Result

REVERSED = (
    "the amplifier or the sensor is reversed: "
    "swap the coil's two wires, or the sign of the sensor's calibration"
)

# The trips that reversed wiring can cause.
_TRIPS = (
    Trip.READING_OUT_OF_RANGE,
    Trip.POSITION_WINDOW,
    Trip.FOLLOWING_ERROR,
    Trip.SATURATION,
    Trip.NO_RESPONSE,
)

# The rest are empirical.
_LEAST_TICKS = 20
_LEAST_EXCURSION_TICKS = 9
_INTO_THE_STOP = 0.05  # of the stroke
# Fractions of the error at the trip:
_OPPOSITE_SWING = 0.25  # an error this far the other way shows an oscillation, and no runaway
_EXCURSION_START = 0.1
_STANDSTILL = 0.05  # the most motion in the last excursion
_STUCK = 0.2  # the most motion in the whole run
_FINAL_OVER_PEAK_ERROR = 0.8


def wiring_fault(result: Result, axis: Axis) -> str:
    """Returns the fault and its remedy; empty if the run shows none."""

    def before_the_trip(name: str) -> Values:
        return np.asarray(result.signals[qualified_name(axis.name, name)][:-1])

    position = before_the_trip("position")
    error = before_the_trip("error")
    output = before_the_trip("output")
    if result.signals["trip"][-1] not in _TRIPS or len(position) < _LEAST_TICKS:
        return ""

    final_phase = result.signals["phase"][-1]
    was_lifting = bool(axis.plant.stop_side) and final_phase == Phase.APPROACH
    if was_lifting:
        away_from_stop = (position[-1] - position[0]) * axis.plant.stop_side
        if away_from_stop < -_INTO_THE_STOP * np.ptp(axis.plant.stroke):
            return (
                "the reading went into the stop as the axis left it, so the sensor is reversed: "
                "check its calibration"
            )

    # A park has other ways to stray.
    if final_phase == Phase.PARK or not _only_grew(error):
        return ""
    final_error = abs(error[-1])
    start = int(np.flatnonzero(np.abs(error) <= _EXCURSION_START * final_error).max(initial=0))
    if len(position) - start < _LEAST_EXCURSION_TICKS:
        return ""
    early, middle, late = _means_of_thirds(position[start:])
    early_output, _, late_output = _means_of_thirds(output[start:])

    if abs(late - early) < _STANDSTILL * final_error:
        if was_lifting and np.ptp(position) < _STUCK * final_error:
            return (
                f"the axis stayed on its stop while the output went to {output[-1]:.3g} "
                f"{axis.units.output}, so the amplifier is reversed or off, or the axis is jammed: "
                "check its supply, and swap the coil's two wires"
            )
        return ""
    against_the_output = (late - early) * (late_output - early_output) < 0
    accelerating = (late - middle) / (middle - early or 1e-300) > 1
    if against_the_output and accelerating:
        return f"the axis ran away against the output, so {REVERSED}"
    return ""


def _only_grew(error: Values) -> bool:
    """Whether the error is about its largest at the end, and has never swung the other way."""
    final_error = abs(error[-1])
    swung_back = (np.sign(error[-1]) * error).min() < -_OPPOSITE_SWING * final_error
    return not swung_back and final_error >= _FINAL_OVER_PEAK_ERROR * np.abs(error).max()


def _means_of_thirds(values: Values) -> list[float]:
    return [float(np.mean(third)) for third in np.array_split(values, 3)]
