"""How far a fit's values may be off.

With the Jacobian J, and N residuals r of p free parameters, white noise gives the covariance

    P = σ² (J Jᵀ)⁻¹,  σ² = Σ r² / (N - p).

Residuals that are not white make that too small. So the data are also cut into blocks b, which give
the cluster-robust, or sandwich, estimate

    P = (J Jᵀ)⁻¹ [Σ_b (J_b r_b) (J_b r_b)ᵀ] (J Jᵀ)⁻¹,

and that is taken where it is clearly larger. Neither covers a wrong structure of the model. A
thorough estimate therefore widens P where other views of the data give other values, and adds the
effect of when in a sample friction reverses. Stiction can still leave damping and friction three or
four standard deviations off.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from rtctl.identification.estimation.candidate import Candidate
from rtctl.identification.estimation.evidence import TINY, Evidence, fitted_count
from rtctl.identification.estimation.solver import Linearisation, linearise
from rtctl.numerics.arrays import Mask, Values

# These are empirical.
_SANDWICH_THRESHOLD = 1.5  # the median ratio of standard deviations above which it is taken
_ANCHOR_WEIGHT = 0.03  # of all the data, in the normal equations of a view
_TOLERATED_DEVIATIONS = 2.0  # of a view's, by which it may disagree
_DISAGREEMENT_WEIGHT = 0.5  # a standard deviation is at least this much of any further disagreement
_MAX_WIDENING = 1e3
_LATENESS_SAFETY_FACTOR = 2.0  # times the friction's lateness that the residuals show
_MIN_LATENESS = 0.01
_MASS_SHIFT_DIVISOR = 3  # the forces may each be off by the mass's relative shift over this

# These keep the arithmetic finite.
_HUGE_VARIANCE = 1e150
_MIN_DIAGONAL = 1e-150
_MIN_EIGENVALUE = 1e-14
_MIN_DEVIATION = 1e-100


@dataclass(frozen=True)
class Covariance:
    """The covariance of a candidate's free parameters. A fixed one counts as exact."""

    keys: tuple[str, ...]
    matrix: Values
    unbounded_step: dict[str, float]  # to the least squares, if no parameter had a bound

    def deviation(self, key: str) -> float:
        """Returns the standard deviation of one parameter."""
        return self.deviation_of_sum(**{key: 1.0})

    def deviation_of_sum(self, **weights: float) -> float:
        """Returns the standard deviation of a weighted sum of parameters."""
        vector = self._vector(weights)
        variance = float(vector @ self.matrix @ vector)
        if not math.isfinite(variance):
            return math.inf
        return math.sqrt(max(0.0, variance))

    @property
    def lag_and_delay_deviation(self) -> float:
        return self.deviation_of_sum(coil_time_constant=1, delay=1)

    def with_error_source(self, **shifts: float) -> Self:
        """Adds an independent error, of which one standard deviation shifts the parameters so."""
        vector = self._vector(shifts)
        return replace(self, matrix=self.matrix + np.outer(vector, vector))

    def _vector(self, by_key: dict[str, float]) -> Values:
        return np.array([by_key.get(key, 0.0) for key in self.keys])


class _Solution(NamedTuple):
    """The Gauss-Newton step to the least squares of some residuals, and its covariance."""

    step: Values
    covariance: Values


def estimate_covariance(
    evidence: Evidence, candidate: Candidate, *, thorough: bool = False
) -> Covariance:
    """Returns the covariance at a fitted candidate. A `thorough` one costs further Jacobians."""
    linearisation = linearise(evidence, candidate)
    solution = _solve(evidence, linearisation, evidence.fitted)
    matrix = solution.covariance
    if thorough:
        widening = _widening_by_views(evidence, candidate, linearisation, solution)
        matrix = matrix * np.outer(widening, widening)
        if candidate["coulomb"]:
            matrix += _friction_timing_covariance(evidence, candidate, linearisation)
    steps = dict(zip(candidate.free, solution.step.tolist(), strict=True))
    return Covariance(candidate.free, matrix, steps)


def _solve(evidence: Evidence, linearisation: Linearisation, counted: Mask) -> _Solution:
    """Solves for the `counted` residuals, with the covariance of white noise or the sandwich."""
    residuals, jacobian = linearisation
    normal = np.zeros((len(jacobian), len(jacobian)))
    if counted is not evidence.fitted:
        # A view may leave open what all the data determine. It must then not seem to disagree.
        normal = _ANCHOR_WEIGHT * (jacobian @ jacobian.T)
    block_normals = []
    block_gradients = []
    sum_of_squares = 0.0
    for first, end in pairwise([*evidence.block_starts, len(counted)]):
        block_jacobian = jacobian[:, first:end] * counted[first:end]
        block_residuals = residuals[first:end] * counted[first:end]
        block_normals.append(block_jacobian @ block_jacobian.T)
        block_gradients.append(block_jacobian @ block_residuals)
        normal = normal + block_normals[-1]
        sum_of_squares += float(block_residuals @ block_residuals)

    inverse = _invert(normal)
    step = -inverse @ sum(block_gradients)
    degrees_of_freedom = max(1, int((counted & evidence.fitted).sum()) - len(jacobian))
    white = inverse * sum_of_squares / degrees_of_freedom

    blocks = zip(block_normals, block_gradients, strict=True)
    influences = np.array([inverse @ (gradient + matrix @ step) for matrix, gradient in blocks])
    sandwich = influences.T @ influences
    variance_ratios = np.sum(influences**2, axis=0) / np.maximum(np.diag(white), TINY)
    if np.median(np.sqrt(np.maximum(1, variance_ratios))) > _SANDWICH_THRESHOLD:
        return _Solution(step, sandwich)
    return _Solution(step, white)


def _invert(normal: Values) -> Values:
    """Unlike a pseudo-inverse, this gives a huge variance to what nothing determines."""
    if not np.isfinite(normal).all():  # the simulation diverged
        return np.diag(np.full(len(normal), _HUGE_VARIANCE))
    norms = np.sqrt(np.maximum(np.diag(normal), _MIN_DIAGONAL))
    scaling = np.outer(norms, norms)
    eigenvalues, eigenvectors = np.linalg.eigh(normal / scaling)
    inverse = (eigenvectors / np.maximum(eigenvalues, _MIN_EIGENVALUE)) @ eigenvectors.T
    return np.asarray(inverse / scaling)


def _widening_by_views(
    evidence: Evidence, candidate: Candidate, linearisation: Linearisation, overall: _Solution
) -> Values:
    """Returns a factor of at least 1 for each standard deviation, so that it covers every view."""
    stated = np.sqrt(np.diag(overall.covariance)) + _MIN_DEVIATION
    widening = np.ones(len(stated))
    for view in evidence.alternative_views(candidate):
        if view.candidate is candidate:
            solution = _solve(evidence, linearisation, view.counted)
        else:
            solution = _solve(evidence, linearise(evidence, view.candidate), view.counted)
        disagreement = np.abs(solution.step - overall.step)
        tolerated = _TOLERATED_DEVIATIONS * np.sqrt(np.diag(solution.covariance)) + _MIN_DEVIATION
        in_proportion = disagreement / np.maximum(tolerated, stated)
        by_surplus = _DISAGREEMENT_WEIGHT * (disagreement - tolerated) / stated
        widening = np.maximum.reduce([widening, in_proportion, by_surplus])
    return np.minimum(widening, _MAX_WIDENING)


def _friction_timing_covariance(
    evidence: Evidence, candidate: Candidate, linearisation: Linearisation
) -> Values:
    """Returns the covariance from not knowing when in a sample friction reverses.

    The free parameters absorb most of a later reversal, by shifting. The part that they cannot
    absorb shows in the residuals, and that bounds how late the reversal is.
    """
    residuals, jacobian = linearisation
    latest = candidate.with_values(friction_lateness=1.0)
    change = evidence.residuals(latest) * evidence.fitted - residuals
    shift = _invert(jacobian @ jacobian.T) @ (jacobian @ change)

    unabsorbed = change - shift @ jacobian
    unabsorbed_power = float(unabsorbed @ unabsorbed) + TINY
    noise_variance = float(residuals @ residuals) / fitted_count(evidence)
    suspected = _LATENESS_SAFETY_FACTOR * float(unabsorbed @ residuals) / unabsorbed_power
    undetectable = math.sqrt(noise_variance / unabsorbed_power)
    lateness = min(1.0, math.hypot(suspected, undetectable, _MIN_LATENESS))

    fraction = abs(shift[candidate.free.index("mass")]) / candidate["mass"] / _MASS_SHIFT_DIVISOR
    independent = np.zeros(len(candidate.free))
    for index, key in enumerate(candidate.free):
        if key in ("mass", "damping", "coulomb"):
            independent[index] = fraction * candidate[key]
    return np.asarray(lateness**2 * (np.outer(shift, shift) + np.diag(independent**2)))
