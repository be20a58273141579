"""Least squares on a candidate's free values, and how far its answer may be off.

It works on the normal equations, since SciPy's solvers would factorise a Jacobian of millions of rows at each step.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.identification.estimation.candidate import Candidate, Evidence, kind_of
from rtctl.numerics.arrays import Values

LEAST_RATIO, MOST_RATIO = 2e-5, 0.9
MOST_SKEW = 0.6
_NUDGE = 1e-5  # of a value's scale
_ANCHOR = 0.03  # the weight of the whole in a part
_BEYOND = 0.5  # of what it disagrees by beyond that, which is a standard deviation at least
_SUSPECT, _LEAST = 2.0, 0.01  # of the tardiness: times what the residuals show, and at least
_TOLERATED = 2.0  # of its own standard deviations, by which another view may disagree
_NOT_NEGATIVE = ("damping", "stiffness", "coulomb", "lag", "delay")


def cost(evidence: Evidence, candidate: Candidate) -> float:
    residuals = evidence.residuals(candidate)[evidence.fitted]
    with np.errstate(all="ignore"):
        return total if math.isfinite(total := float(residuals @ residuals)) else math.inf


def gain_in_cost(evidence: Evidence, rival: Candidate, usual: Candidate) -> float:
    """The logarithm of the ratio of their costs: positive if the rival's is lower, NaN if neither can be simulated."""
    return math.log(cost(evidence, usual) + 1e-300) - math.log(cost(evidence, rival) + 1e-300)


def _linearised(evidence: Evidence, candidate: Candidate) -> tuple[Values, Values]:
    """The fitted residuals, and a row of their slopes for each free value."""
    residuals = evidence.residuals(candidate) * evidence.fitted
    slopes = np.empty((len(candidate.free), len(residuals)))
    for row, name in zip(slopes, candidate.free, strict=True):
        nudge = _NUDGE * evidence.scale(name, candidate)
        np.multiply(
            evidence.residuals(candidate.changed(**{name: candidate[name] + nudge})),
            evidence.fitted,
            out=row,
        )
        row -= residuals
        row /= nudge
    return residuals, slopes


def _bounds(evidence: Evidence, candidate: Candidate, name: str) -> tuple[float, float]:
    """For one step."""
    kind, value = kind_of(name), candidate[name]
    if kind == "mass":
        return value / 4, value * 4
    if kind == "frequency":
        return value / 1.3, min(value * 1.3, max(value, 3 / evidence.shortest))
    if kind == "skew":
        return -MOST_SKEW, MOST_SKEW
    if kind == "ratio":
        return max(value / 4, LEAST_RATIO), min(value * 4, MOST_RATIO)
    if kind in ("lag", "delay"):
        return 0.0, 2 * value + 3 * evidence.shortest + 0.3 / evidence.band[1]
    return (0.0 if kind in _NOT_NEGATIVE else -math.inf), math.inf


def _step(
    normal: Values, gradient: Values, lowest: Values, highest: Values, damping: float
) -> Values:
    """A value that would pass a bound stays on it, and the others are solved for again."""
    step, moving = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    sizes = np.sqrt(np.maximum(np.diag(normal), 1e-300))
    while moving.any():
        own, size = normal[np.ix_(moving, moving)], sizes[moving]
        right = -(gradient + normal[:, ~moving] @ step[~moving])[moving] / size
        step[moving] = (
            np.linalg.solve(own / np.outer(size, size) + damping * np.eye(len(size)), right) / size
        )
        if not (beyond := (step < lowest) | (step > highest)).any():
            break
        step, moving = np.clip(step, lowest, highest), moving & ~beyond
    return step


def refined(
    evidence: Evidence, candidate: Candidate, steps: int = 25, tolerance: float = 1e-4
) -> Candidate:
    """By Levenberg and Marquardt. It ends once a step gains less than `tolerance` of the cost, or than the noise."""
    damping, present, count = 1e-4, cost(evidence, candidate), int(evidence.fitted.sum())
    idle = 0
    for _ in range(steps if math.isfinite(present) else 0):
        residuals, slopes = _linearised(evidence, candidate)
        normal, gradient = slopes @ slopes.T, slopes @ residuals
        if not np.isfinite(normal).all():
            break
        values = np.array([candidate[name] for name in candidate.free])
        lowest, highest = np.array(
            [_bounds(evidence, candidate, name) for name in candidate.free]
        ).T
        for _ in range(9):
            moved = np.clip(
                values + _step(normal, gradient, lowest - values, highest - values, damping),
                lowest,
                highest,
            )
            trial = candidate.changed(
                **dict(zip(candidate.free, moved.tolist(), strict=True))
            ).allowed()
            if (reached := cost(evidence, trial)) < present:
                break
            damping = max(10 * damping, 1e-7)
        else:
            break
        gained, present, candidate = present - reached, reached, trial
        idle = idle + 1 if gained < present * max(tolerance, 0.05 / count) else 0
        if idle > (0 if damping < 1e-3 else 1):
            break
        damping = max(damping / 30, 1e-11)
    return candidate


class Spread:
    """The covariance of a candidate's free values."""

    def __init__(self, names: tuple[str, ...], covariance: Values, step: Values) -> None:
        self._names, self.covariance = names, covariance
        self.step = dict(
            zip(names, step.tolist(), strict=True)
        )  # to the least squares, if no value had a bound

    def of(self, **weights: float) -> float:
        """The standard deviation of a weighted sum of values."""
        vector = np.array([weights.get(name, 0.0) for name in self._names])
        variance = float(vector @ self.covariance @ vector)
        return math.sqrt(max(0.0, variance)) if math.isfinite(variance) else math.inf

    def widen(self, **shifts: float) -> None:
        """By one more cause of error, of which one standard deviation shifts the values so."""
        vector = np.array([shifts.get(name, 0.0) for name in self._names])
        self.covariance = self.covariance + np.outer(vector, vector)

    def __getitem__(self, name: str) -> float:
        return self.of(**{name: 1.0})


def _inverse(normal: Values) -> Values:
    """What nothing determines gets a huge variance, and not none."""
    if not np.isfinite(normal).all():  # the simulation diverged
        return np.diag(np.full(len(normal), 1e150))
    sizes = np.sqrt(np.maximum(np.diag(normal), 1e-150))
    strengths, directions = np.linalg.eigh(normal / np.outer(sizes, sizes))
    return np.asarray(
        (directions / np.maximum(strengths, 1e-14)) @ directions.T / np.outer(sizes, sizes)
    )


def _answer(
    evidence: Evidence, residuals: Values, slopes: Values, kept: NDArray[np.bool_]
) -> tuple[Values, Values]:
    """The step to the least squares of the `kept` residuals, and its covariance.

    That is the noise's, or where it is larger, what the disagreement between whole stretches of the evidence shows.
    """
    # A part may leave open what the whole determines, and then says nothing about it.
    normal, pulls, squares = _ANCHOR * (slopes @ slopes.T) * (kept is not evidence.fitted), [], 0.0
    for first, end in zip(evidence.blocks, [*evidence.blocks[1:], len(kept)], strict=True):
        own, left = slopes[:, first:end] * kept[first:end], residuals[first:end] * kept[first:end]
        pulls.append((own @ own.T, own @ left))
        normal, squares = normal + pulls[-1][0], squares + float(left @ left)
    inverse = _inverse(normal)
    step = -inverse @ sum(pull for _, pull in pulls)
    moves = np.array([inverse @ (pull + own @ step) for own, pull in pulls])
    white = inverse * squares / max(1, int((kept & evidence.fitted).sum()) - len(slopes))
    widening = np.sqrt(np.maximum(1, np.sum(moves**2, axis=0) / np.maximum(np.diag(white), 1e-300)))
    scattered: Any = moves.T @ moves
    return step, scattered if np.median(widening) > 1.5 else white


def spread(evidence: Evidence, candidate: Candidate, *, thorough: bool = False) -> Spread:
    """If `thorough`, it takes in how far other views of the evidence disagree, which only a wrong model explains."""
    residuals, slopes = _linearised(evidence, candidate)
    centre, covariance = _answer(evidence, residuals, slopes, evidence.fitted)
    stated, widening = np.sqrt(np.diag(covariance)) + 1e-100, np.ones(len(centre))
    for view, kept in evidence.other_views(candidate) if thorough else ():
        linearised = (residuals, slopes) if view is candidate else _linearised(evidence, view)
        step, own = _answer(evidence, *linearised, kept)
        apart, tolerated = np.abs(step - centre), _TOLERATED * np.sqrt(np.diag(own)) + 1e-100
        in_proportion = apart / np.maximum(tolerated, stated)
        widening = np.maximum.reduce(
            [widening, in_proportion, _BEYOND * (apart - tolerated) / stated]
        )
    covariance = covariance * np.outer(*[np.minimum(widening, 1e3)] * 2)
    if thorough and candidate["coulomb"]:
        covariance += _turning(evidence, candidate, residuals, slopes)
    return Spread(candidate.free, covariance, centre)


def _turning(evidence: Evidence, candidate: Candidate, residuals: Values, slopes: Values) -> Values:
    """The covariance from not knowing when in a sample friction turns. The fit absorbs most of that."""
    change = evidence.residuals(candidate.changed(tardiness=1.0)) * evidence.fitted - residuals
    shift = _inverse(slopes @ slopes.T) @ (slopes @ change)
    forces = np.array(
        [candidate[name] * (name in ("mass", "damping", "coulomb")) for name in candidate.free]
    )
    share = (
        abs(shift[candidate.free.index("mass")]) / candidate["mass"] / 3
    )  # which any of them may be off besides
    left = change - shift @ slopes
    size, noise = (
        float(left @ left) + 1e-300,
        float(residuals @ residuals) / int(evidence.fitted.sum()),
    )
    weight = min(
        1.0, math.hypot(_SUSPECT * float(left @ residuals) / size, math.sqrt(noise / size), _LEAST)
    )
    return np.asarray(weight**2 * (np.outer(shift, shift) + np.diag((share * forces) ** 2)))
