"""The differentiator of an axis whose experiment names none."""

import math

from rtctl.contract import Converters, Plant
from rtctl.model.limits import LimitOptions

# Behind a first-order low-pass, the velocity's noise is about the cutoff times the position's.
# This much gives the paper's sensor 89 Hz, beside the 100 Hz that its authors chose.
_VELOCITY_NOISE = 0.125  # travels per second
_HIGHEST_CUTOFF = 0.1  # of the rate
_LOWEST_CUTOFF = (
    20.0  # Hz: below this its lag harms a motion loop more than the noise does (empirical)
)


def default_differentiator(plant: Plant, converters: Converters, rate: float) -> dict[str, str]:
    """Returns its keys."""
    cutoff = default_cutoff(plant, converters, rate)
    if cutoff is None:
        return {"type": "red"}
    return {"type": "lowpass", "cutoff": f"{cutoff:g} Hz"}


def default_cutoff(plant: Plant, converters: Converters, rate: float) -> float | None:
    """In Hz, or None for RED. RED's default bounds the paper's motion alone, while a low-pass follows any."""
    if plant.preset == "paper":
        return None
    travel = LimitOptions().travel(
        plant
    )  # without the rig's own window: tightening a limit must not change the loop
    rounding = converters.sensor_resolution / math.sqrt(12)
    noise = math.hypot(converters.noise, rounding)
    quiet_enough = _VELOCITY_NOISE * travel / noise / math.tau if noise else math.inf
    highest = _HIGHEST_CUTOFF * rate
    cutoff = min(max(quiet_enough, _LOWEST_CUTOFF), highest)
    return float(f"{cutoff:.2g}")
