"""Sets a measured loop beside the predicted one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

from rtctl.analysis.measured_response import Response
from rtctl.commissioning.autotune.excitations import Complex
from rtctl.contract import Plant
from rtctl.design.pid_optimiser import shrink_towards
from rtctl.linear.coupling import UNCOUPLED, Coupling
from rtctl.linear.loop import Margins, loop_of, margins_of, sampled_response
from rtctl.linear.pid import Pid
from rtctl.numerics.arrays import Values

_WELL_MEASURED = 0.15  # the relative uncertainty of a point that counts
_APART = 0.25  # of 1 + L, beyond three deviations
_NEIGHBOURS = 9
_FEWEST = 5  # well measured points within an octave of the crossover


@dataclass(frozen=True)
class Agreement:
    omega: Values
    loop: Complex  # measured, at the points that are well measured
    measured: Margins
    worst_peak: float  # the measured sensitivity's, with what the other axes' loops may add
    predicted: Margins
    apart: float  # the largest difference in 1 + L, as a share, that noise does not explain
    apart_at: float
    near_crossover: int
    lower_gain_margin: float | None = None  # predicted

    def flaw(self, peak: float) -> str:
        """Empty if there is none."""
        if self.near_crossover < _FEWEST or self.measured.crossover is None:
            return "noise, friction or backlash hides the loop's response near its crossover"
        if self.worst_peak > peak:
            return f"the sensitivity peaks at {self.worst_peak:.2f}, and may reach {peak:g}"
        if self.apart > _APART:
            return f"at {self.apart_at / (2 * np.pi):.3g} Hz the loop lies {self.apart:.0%} from its prediction"
        return ""


class _Points(NamedTuple):
    """Of the plant's measured response."""

    omega: Values
    gain: Complex
    uncertainty: Values  # relative


def lower_gain_margin(plant: Plant, pid: Pid, rate: float) -> float | None:
    """The factor by which the gain may fall, as under a payload. None if that is more than 100."""
    law = pid.controller(rate)
    loop = loop_of(plant, rate, law.poles)
    factors = np.geomspace(1, 100, 400)
    unstable = ~loop.is_stable(loop.open_loop(law) / factors[:, None])
    return float(factors[unstable.argmax() - 1]) if unstable.any() else None


def _smoothed(loop: Complex, expected: Complex, deviation: Values) -> Complex:
    """The highest of many noisy points is too high. So each joins its neighbours, unless it clearly stands apart."""
    weights = np.abs(expected) ** 2 / (deviation**2 + 1e-24)
    sums = convolve1d(weights * loop / expected, np.ones(_NEIGHBOURS))
    totals = convolve1d(weights, np.ones(_NEIGHBOURS))
    return np.asarray(shrink_towards(loop, expected * sums / totals, 4 * deviation))


def _within_an_octave(omega: Values, crossover: float | None) -> NDArray[np.bool_]:
    return np.asarray(np.abs(np.log2(omega / (crossover or 1.0))) < 1)


def _well_measured(measured: Response, gentle: Response | None, crossover: float | None) -> _Points:
    kept = measured.uncertainty < _WELL_MEASURED
    points = _Points(measured.omega[kept], measured.gain[kept], measured.uncertainty[kept])
    if gentle is None or _within_an_octave(points.omega, crossover).sum() >= _FEWEST:
        return points
    # A stiff loop fights the excitation near its crossover, and leaves friction to drown it. The plant is the same.
    added = (gentle.uncertainty < _WELL_MEASURED) & _within_an_octave(gentle.omega, crossover)
    omega = np.r_[points.omega, gentle.omega[added]]
    gain = np.r_[points.gain, gentle.gain[added]]
    uncertainty = np.r_[points.uncertainty, gentle.uncertainty[added]]
    _, order = np.unique(omega.round(9), return_index=True)
    return _Points(omega[order], gain[order], uncertainty[order])


def agreement(
    measured: Response,
    plant: Plant,
    pid: Pid,
    rate: float,
    gentle: Response | None = None,
    coupling: Coupling = UNCOUPLED,
) -> Agreement:
    """`gentle` is the plant as a softer loop has measured it."""
    law = pid.controller(rate)
    predicted = loop_of(plant, rate, law.poles).margins(law)

    def open_loops(points: Response | _Points) -> tuple[Complex, Complex, Values]:
        """L as measured and as predicted, and the measurement's standard deviation."""
        s = 1j * points.omega
        control = law.response(s)
        loop = control * points.gain
        return loop, control * sampled_response(plant, rate, s), points.uncertainty * np.abs(loop)

    loop, expected, deviation = open_loops(measured)
    # Far below the crossover the loop's gain is so high that an error in it does no harm.
    counts = measured.omega > (predicted.crossover or 0.0) / 3
    apart = (
        (np.abs(loop - expected) - 3 * deviation)
        / np.maximum(np.abs(1 + expected), np.abs(1 + loop))
        * counts
    )

    points = _well_measured(measured, gentle, predicted.crossover)
    loop, expected, deviation = open_loops(points)
    if len(points.omega) < _FEWEST:
        return Agreement(
            points.omega, loop, Margins(True, None, None, None, None), 0.0, predicted, 0.0, 0.0, 0
        )
    smoothed = _smoothed(loop, expected, deviation)
    return Agreement(
        omega=points.omega,
        loop=loop,
        measured=margins_of(points.omega, smoothed, stable=True),
        worst_peak=coupling.sensitivity_peak(points.omega, smoothed),
        predicted=predicted,
        apart=apart.max(),
        apart_at=measured.omega[apart.argmax()],
        near_crossover=int(_within_an_octave(points.omega, predicted.crossover).sum()),
        lower_gain_margin=lower_gain_margin(plant, pid, rate),
    )
