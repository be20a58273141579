"""The differentiator of an axis whose experiment names none."""

import math

from rtctl.contract import Converters, Plant
from rtctl.model.limits import LimitOptions

# Behind a first-order low-pass, the velocity's noise is about the cutoff times the position's.
# This much gives the paper's sensor 89 Hz, beside the 100 Hz that its authors chose.
_VELOCITY_NOISE = 0.125  # travels per second
_HIGHEST_CUTOFF = 0.1  # of the rate (empirical)
# Below this, its lag harms a motion loop more than the noise does (empirical).
_LOWEST_CUTOFF = 20.0  # Hz


def default_differentiator(plant: Plant, converters: Converters, rate: float) -> dict[str, str]:
    """Returns the keys of the `differentiator` section."""
    cutoff = default_cutoff(plant, converters, rate)
    if cutoff is None:
        return {"type": "red"}
    return {"type": "lowpass", "cutoff": f"{cutoff:g} Hz"}


def default_cutoff(plant: Plant, converters: Converters, rate: float) -> float | None:
    """Returns the low-pass's cutoff in Hz, or None for the robust exact differentiator (RED).

    RED's default gain suits the paper's motion alone, while a low-pass follows any.
    """
    if plant.preset == "paper":
        return None
    # The rig's own window is left out: tightening a limit must not change the loop.
    travel = LimitOptions().travel(plant)
    quantisation_noise = converters.sensor_resolution / math.sqrt(12)
    noise = math.hypot(converters.noise, quantisation_noise)
    cutoff = _VELOCITY_NOISE * travel / noise / math.tau if noise else math.inf
    cutoff = min(max(cutoff, _LOWEST_CUTOFF), _HIGHEST_CUTOFF * rate)
    return float(f"{cutoff:.2g}")
