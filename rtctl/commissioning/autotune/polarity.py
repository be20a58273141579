"""What a run that tripped says about the wiring."""

import numpy as np

from rtctl.contract.sample import Phase, Trip
from rtctl.log.layout import qualified
from rtctl.model.axis import Axis
from rtctl.runner.engine.result import Result

REVERSED = "the amplifier or the sensor is reversed: swap the coil's two wires, or the sign of the sensor's calibration"
_STRAYED = (
    Trip.READING_OUT_OF_RANGE,
    Trip.POSITION_WINDOW,
    Trip.FOLLOWING_ERROR,
    Trip.SATURATION,
    Trip.NO_RESPONSE,
)


def wiring_fault(result: Result, axis: Axis) -> str:
    """Empty if the run shows none."""
    position, error, output = (
        result.signals[qualified(axis.name, name)][:-1] for name in ("position", "error", "output")
    )
    if result.signals["trip"][-1] not in _STRAYED or len(position) < 20:
        return ""
    lifting = axis.plant.stop_side and result.signals["phase"][-1] == Phase.APPROACH
    if lifting and (position[-1] - position[0]) * axis.plant.stop_side < -0.05 * np.ptp(
        axis.plant.stroke
    ):
        return "the reading went into the stop as the axis left it, so the sensor is reversed: check its calibration"
    # One that runs away is farthest at the end and has never swung the other way. A park has other ways to stray.
    if (
        result.signals["phase"][-1] == Phase.PARK
        or (np.sign(error[-1]) * error).min() < -abs(error[-1]) / 4
    ):
        return ""
    if abs(error[-1]) < 0.8 * np.abs(error).max():
        return ""
    # The last excursion: from when the error was last small.
    first = int(np.flatnonzero(np.abs(error) <= 0.1 * abs(error[-1])).max(initial=0))
    if len(position) - first < 9:
        return ""
    start, middle, end = (float(np.mean(part)) for part in np.array_split(position[first:], 3))
    before, _, pushing = (float(np.mean(part)) for part in np.array_split(output[first:], 3))
    if abs(end - start) < 0.05 * abs(error[-1]):
        if lifting and np.ptp(position) < 0.2 * abs(error[-1]):
            return (
                f"the axis stayed on its stop while the output went to {output[-1]:.3g} {axis.units.output}, so the "
                "amplifier is reversed or off, or the axis is jammed: check its supply, and swap the coil's two wires"
            )
        return ""
    against_the_output = (end - start) * (pushing - before) < 0
    accelerating = (end - middle) / (middle - start or 1e-300) > 1
    if against_the_output and accelerating:
        return f"the axis ran away against the output, so {REVERSED}"
    return ""
