"""The warnings that a run's rows give, in words. Bit n of `guard_alerts` is entry n."""

from typing import Any

from numpy.typing import NDArray

_TEXTS = (
    "by t = {time:.3f} s the output had been at its limit for {saturation:g} s, steadily or in an oscillation. "
    "On a HIL or hardware rig this trips (limits.saturation): lower the gains, the signals or the load",
    "by t = {time:.3f} s the reading had not answered the output for {response:g} s. "
    "On a HIL or hardware rig this trips (limits.response): look for a jam, a stuck sensor, or friction",
    "holding the carriage before the experiment takes {load:.2f} V, and the model says {hold:.2f} V: check the "
    "amplifier's gain, plant.force_constant, plant.mass and plant.friction. The rehearsal and the guards believe them",
)


def describe_alerts(bits: int, row: Any, limits: NDArray[Any]) -> list[str]:
    facts = {name: limits[name][0] for name in ("saturation", "response", "hold")}
    facts |= {"time": row["time"], "load": row["guard_load"]}
    return [text.format(**facts) for bit, text in enumerate(_TEXTS) if bits >> bit & 1]
