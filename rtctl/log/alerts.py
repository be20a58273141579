"""The warnings that a run's rows give, in words. Bit n of `guard_alerts` is entry n."""

import math
from typing import Any

from numpy.typing import NDArray

from rtctl.log.layout import AxisLayout

_TEXTS = (
    "by t = {time:.3f} s the output had been at its limit for {saturation:g} s, steadily or in an oscillation. "
    "On a HIL or hardware rig this trips (limits.saturation): lower the gains, the signals or the load",
    "by t = {time:.3f} s the reading had not answered the output for {response:g} s. "
    "On a HIL or hardware rig this trips (limits.response): look for a jam, a stuck sensor, or friction",
    "holding the {body} before the experiment takes {load:.2f} {unit}, and the model says {hold:.2f} {unit}: check the "
    "amplifier's gain, plant.{constant}, plant.{mass}{spring} and plant.friction. "
    "The rehearsal and the guards believe them",
    "the {body} was still moving when the park ended, and was left to coast: lengthen transfer.park",
    "by t = {time:.3f} s the loop had begun to oscillate by itself, at {frequency:.3g} Hz. "
    "On a HIL or hardware rig this trips (limits.oscillation): lower the gains, or use `rtctl autotune`",
)


def describe_alerts(bits: int, row: Any, limits: NDArray[Any], axis: AxisLayout) -> list[str]:
    """`row` has the names of that axis."""
    facts = {name: limits[name][0] for name in ("saturation", "response", "hold")}
    facts |= {"time": row["time"], "load": row["guard_load"]} | axis.words
    facts["spring"] = ""
    facts["frequency"] = row["guard_oscillation"] if "guard_oscillation" in row.dtype.names else 0.0
    if "resistance" in (limits.dtype.names or ()) and math.isnan(limits["resistance"][0]):
        facts["constant"] = "actuator_gain"
    if "spring" in (limits.dtype.names or ()) and limits["spring"][0]:
        elastic = limits["spring"][0] * (row["position"] - limits["relaxed"][0])
        facts |= {
            "load": facts["load"] + elastic,
            "hold": facts["hold"] + elastic,
            "spring": ", plant.stiffness",
        }
    return [axis.about(text.format(**facts)) for bit, text in enumerate(_TEXTS) if bits >> bit & 1]
