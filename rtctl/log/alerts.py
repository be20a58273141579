"""Turns the bits of the signal `guard_alerts` into warnings for the user.

An alert is a guard's finding that did not trip the run. The event finder calls this module while
a log is written, and the rehearsal calls it for its simulated rows.
"""

import math
from enum import IntFlag

import numpy as np

from rtctl.log.layout import AxisLayout


class AlertBit(IntFlag):
    """The bits of `guard_alerts`, as `rtctl.realtime.limits` sets them."""

    SATURATION = 1 << 0
    NO_RESPONSE = 1 << 1
    WRONG_LOAD = 1 << 2
    STILL_MOVING = 1 << 3
    OSCILLATION = 1 << 4


def describe_alerts(bits: int, row: np.void, limits: np.ndarray, axis: AxisLayout) -> list[str]:
    """Returns one warning for each alert that is set in `bits`.

    `row` is the row in which they appeared, with the axis's prefix removed (see `of_axis`).
    `limits` is the axis's record of limits, as an array of length 1.
    """
    by_then = f"by t = {row['time']:.3f} s"
    warnings = []
    if bits & AlertBit.SATURATION:
        warnings.append(
            f"{by_then} the output had been at its limit for {limits['saturation'][0]:g} s, "
            "steadily or in an oscillation. On a HIL or hardware rig this trips "
            "(limits.saturation): lower the gains, the signals or the load"
        )
    if bits & AlertBit.NO_RESPONSE:
        warnings.append(
            f"{by_then} the reading had not answered the output for {limits['response'][0]:g} s. "
            "On a HIL or hardware rig this trips (limits.response): "
            "look for a jam, a stuck sensor, or friction"
        )
    if bits & AlertBit.WRONG_LOAD:
        warnings.append(_describe_wrong_load(row, limits, axis))
    if bits & AlertBit.STILL_MOVING:
        warnings.append(
            f"the {axis.terms['body']} was still moving when the park ended, "
            "and was left to coast: lengthen transfer.park"
        )
    if bits & AlertBit.OSCILLATION:
        frequency = 0.0
        if "guard_oscillation" in (row.dtype.names or ()):
            frequency = row["guard_oscillation"]
        warnings.append(
            f"{by_then} the loop had begun to oscillate by itself, at {frequency:.3g} Hz. "
            "On a HIL or hardware rig this trips (limits.oscillation): "
            "lower the gains, or use `rtctl autotune`"
        )
    return [axis.prefix_message(warning) for warning in warnings]


def _describe_wrong_load(row: np.void, limits: np.ndarray, axis: AxisLayout) -> str:
    """Compares the output that held the axis still with the output that the model predicts."""
    fields = limits.dtype.names or ()  # the record in an older log lacks some
    measured = row["guard_load"]
    predicted = limits["hold"][0]

    gain_key = axis.terms["constant"]
    has_no_coil = "resistance" in fields and math.isnan(limits["resistance"][0])
    if has_no_coil:
        gain_key = "actuator_gain"
    keys = f"plant.{gain_key}, plant.{axis.terms['mass']}"

    if "spring" in fields and limits["spring"][0]:
        # The guard leaves the spring out of both figures, but the user sees the whole output.
        spring_output = limits["spring"][0] * (row["position"] - limits["relaxed"][0])
        measured = measured + spring_output
        predicted = predicted + spring_output
        keys += ", plant.stiffness"

    unit = axis.output_unit
    return (
        f"holding the {axis.terms['body']} before the experiment takes {measured:.2f} {unit}, "
        f"and the model says {predicted:.2f} {unit}: check the amplifier's gain, {keys} and "
        "plant.friction. The rehearsal and the guards rely on these values"
    )
