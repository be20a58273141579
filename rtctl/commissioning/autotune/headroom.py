"""What an axis has left for an experiment: travel, output, heat and speed."""

import math
from typing import NamedTuple

from rtctl.model.axis import Axis

_UNBOUNDED_TRAVEL = {
    "m": 0.05,
    "rad": math.pi,
}  # each way, of an axis with neither stops nor a window
_CURRENT_SHARE = 0.8  # of the coil's rating
_LEAST_OUTPUT = 0.04  # of the output's range


class Headroom(NamedTuple):
    centre: float | None  # None while it is not known where the axis stands
    travel: float  # each way from there
    output: float  # each way from what holds it there
    rms: float  # of the output around that
    speed: float


def headroom_of(
    axis: Axis, *, hold: float | None = None, found_at: float | None = None
) -> Headroom:
    """`hold` is the output that keeps it at the centre, if the model's is not to be trusted."""
    plant = axis.plant
    limits = axis.limits
    centre, travel = _centre_and_travel(axis, found_at)
    if hold is None:
        hold = plant.holding(centre or 0.0)
    lowest, highest = limits.output
    least = _LEAST_OUTPUT * (highest - lowest)
    output = max(min(highest - hold, hold - lowest), least)
    spare_mean_square = (_CURRENT_SHARE * limits.coil_current / plant.conductance) ** 2 - hold**2
    rms = math.sqrt(max(spare_mean_square, least**2 / 9))
    return Headroom(centre, travel, output, rms, limits.speed or math.inf)


def _centre_and_travel(axis: Axis, found_at: float | None) -> tuple[float | None, float]:
    plant = axis.plant
    low, high = axis.limits.position or plant.stroke
    if math.isinf(high - low):
        position = plant.rest_position if found_at is None else found_at
        return position, _UNBOUNDED_TRAVEL[plant.units.position]
    centre = (low + high) / 2
    rest = plant.rest_position or 0.0
    if plant.stiffness and not plant.stop_side and abs(rest - centre) < (high - low) / 4:
        centre = rest  # where the spring takes no output
    return centre, min(centre - low, high - centre)
