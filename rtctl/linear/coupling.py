"""How much of a loop's margin the other axes' loops can take away, by Gershgorin's bands.

With G the plant's matrix of responses, axis i has the radius

    r(ω) = sum over the other axes j of sqrt|G_ij G_ji / (G_ii G_jj)|.

It has no unit, and is 0 if either axis leaves the other alone. Loops that are stable one at a time are stable
together if each keeps |1 + L| > r |L|: the diagonal dominance of Rosenbrock's Nyquist array. So a loop's distance
from -1 counts only as |1 + L| - r |L|.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from rtctl.numerics.arrays import Values

# Empirical radii. Above the first, a gain that is off by as much leaves no useful loop. Below the second, a controller
# that has no margins to spend, such as CHOSM, takes the other axes for a small disturbance.
_STRONG = 0.5
_NEGLIGIBLE = 0.1
_HIGHEST_CROSSOVER = 0.2  # rad/s for each Hz of the rate. Empirical: the delay allows little more
_POINTS_PER_OCTAVE = 15


@dataclass(frozen=True)
class Coupling:
    axes: tuple[str, ...]  # the others that take part
    omega: Values  # rad/s, rising
    radius: Values

    def at(self, omega: Any) -> Any:
        return np.interp(omega, self.omega, self.radius)

    def distance(self, omega: Any, loop: Any) -> Any:
        """The least |1 + L| that the other axes' loops may leave. The last dimension of `loop` is the frequency."""
        return np.abs(1 + loop) - self.at(omega) * np.abs(loop)

    def sensitivity_peak(self, omega: Any, loop: Any) -> float:
        """Infinite if the other axes' loops may destabilise this one."""
        nearest = float(self.distance(omega, loop).min())
        return 1 / nearest if nearest > 0 else math.inf

    def sustained(self, rate: float) -> float:
        """The largest radius that lasts for half an octave, at frequencies where a loop may have gain."""
        highest = _HIGHEST_CROSSOVER * rate
        lowest = min(max(self.omega[0], 1.0), highest / 2)
        omega = np.geomspace(
            lowest, highest, round(_POINTS_PER_OCTAVE * math.log2(highest / lowest))
        )
        return float(median_filter(self.at(omega), _POINTS_PER_OCTAVE, mode="nearest").max())

    def is_strong(self, rate: float) -> bool:
        return self.sustained(rate) > _STRONG

    def is_negligible(self, rate: float) -> bool:
        return self.sustained(rate) < _NEGLIGIBLE

    def describe(self, rate: float) -> str:
        return f"this axis is coupled with {' and '.join(self.axes)}, by {self.sustained(rate):.0%} of its own response"

    def refusal(self, rate: float) -> str:
        return (
            f"{self.describe(rate)}, so gains for its loop alone may oscillate once the other loops are closed: "
            "search the gains of all of them together with `rtctl tune`, on a shared plant (docs/plants.md)"
        )


UNCOUPLED = Coupling((), np.array([1.0]), np.array([0.0]))


def pair_radius(responses: Any) -> Values:
    """One other axis's share of the radius. `responses` has the shape (frequencies, 2, 2)."""
    across = np.abs(responses[:, 0, 1] * responses[:, 1, 0])
    direct = np.abs(responses[:, 0, 0] * responses[:, 1, 1])
    return np.asarray(np.sqrt(across / np.maximum(direct, 1e-300)))
