"""Small-matrix algebra that gives the same bits whichever BLAS kernels the processor gets.

Filters, signals and the simulated plant compute their coefficients with it. A sliding mode or a
sensor's resolution makes the last bit of a coefficient grow into a visible difference. BLAS and
LAPACK, which NumPy and SciPy call for doubles, order and fuse their sums by the processor. NumPy
sends them no long doubles, so the algebra here is done in those. None of it runs in a tick.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtctl.numerics.arrays import Values
from rtctl.numerics.schur import Long, eigenvalues

_TAYLOR_TERMS = 20  # at a norm of 1/2, the next term is below 1e-26
_BALANCING_GAIN = 0.95  # a scaling must shrink a row's and its column's norms to this fraction
_BFGS_MEMORY = 10  # the number of earlier steps from which the curvature is estimated
_ARMIJO_FRACTION = 1e-4  # of the decrease that the gradient promises, which a step must achieve
_GRADIENT_TOLERANCE = 1e-5  # the search ends at a smaller gradient (empirical)
_DECREASE_TOLERANCE = 2e-9  # or at a step that lowers the cost by less (empirical)


class _Secant(NamedTuple):
    """A step of the search, and the change of the gradient over it."""

    step: Values
    gradient_change: Values


def product(left: ArrayLike, right: ArrayLike) -> Values:
    """Returns the matrix product, summed in long doubles and rounded to doubles."""
    return np.asarray(np.asarray(left, np.longdouble) @ np.asarray(right, np.longdouble), float)


def solve(matrix: Values, right: Values) -> Values:
    """Returns the solution of `solve_long`, rounded to doubles."""
    return solve_long(matrix.astype(np.longdouble), right).astype(float)


def solve_long(matrix: Long, right: Long) -> Long:
    """Solves `matrix` X = `right` for X, by Gaussian elimination with partial pivoting.

    Raises `ValueError` if the matrix is singular.
    """
    size = len(matrix)
    rows = np.hstack([matrix, right])
    for k in range(size):
        pivot = k + int(np.argmax(np.abs(rows[k:, k])))
        if rows[pivot, k] == 0:
            raise ValueError("the matrix is singular")
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] /= rows[k, k]
        rows[k + 1 :] -= np.outer(rows[k + 1 :, k], rows[k])
    for k in reversed(range(size)):
        rows[:k] -= np.outer(rows[:k, k], rows[k])
    return rows[:, size:]


def expm(matrix: Values) -> Values:
    """Returns the matrix exponential, by scaling and squaring a Taylor series.

    It carries E = exp(X) - I, which squares to 2 E + E², so that a stiff pole costs the slow ones
    no digits. A matrix that is not finite gives NaN.
    """
    norm = float(np.abs(matrix).sum(axis=1).max(initial=0.0))
    if not math.isfinite(norm):
        return np.full(matrix.shape, math.nan)
    squarings = max(0, math.frexp(norm)[1] + 1)
    scaled = np.ldexp(matrix.astype(np.longdouble), -squarings)
    identity = np.eye(len(matrix), dtype=np.longdouble)
    excess = np.zeros_like(scaled)
    for term in range(_TAYLOR_TERMS, 0, -1):
        excess = scaled @ (identity + excess) / term
    for _ in range(squarings):
        excess = 2 * excess + excess @ excess
    return np.asarray(identity + excess, float)


def roots(polynomial: ArrayLike) -> list[complex]:
    """Returns the roots of a real polynomial, given with its highest power first.

    They are sorted by magnitude, and complex roots come in exact conjugate pairs. They are the
    eigenvalues of the balanced companion matrix, so that repeated roots too multiply back to the
    polynomial. Raises `ValueError` if they cannot be computed.
    """
    coefficients = np.trim_zeros(np.asarray(polynomial, np.longdouble), "f")
    without_zeros = np.trim_zeros(coefficients, "b")
    roots_at_zero = [0j] * (len(coefficients) - len(without_zeros))
    if len(without_zeros) < 2:
        return roots_at_zero
    companion = np.eye(len(without_zeros) - 1, k=-1, dtype=np.longdouble)
    companion[0] = -without_zeros[1:] / without_zeros[0]
    if not np.isfinite(companion).all():
        raise ValueError("the polynomial is not finite")
    _balance(companion)
    return roots_at_zero + sorted(eigenvalues(companion), key=abs)


def _balance(matrix: Long) -> None:
    """Scales in place, until each row is about as large as its column (Parlett and Reinsch).

    The scales are powers of two, which add no rounding error.
    """
    off_diagonal = 1 - np.eye(len(matrix))
    changed = len(matrix) > 1
    while changed:
        changed = False
        for k, off_diagonal_mask in enumerate(off_diagonal):
            column = np.abs(matrix[:, k]) @ off_diagonal_mask
            row = np.abs(matrix[k]) @ off_diagonal_mask
            scale = np.ldexp(np.longdouble(1), np.frexp(row / column)[1] // 2)
            if column * scale + row / scale < _BALANCING_GAIN * (column + row):
                matrix[:, k] *= scale
                matrix[k] /= scale
                changed = True


def minimise(
    cost: Callable[[Values], tuple[float, Values]], start: Values, evaluations: int
) -> Values:
    """Returns a point near a local minimum, by L-BFGS with Armijo backtracking.

    `cost` returns its value and its gradient. It is called at most `evaluations` + 1 times.
    """
    point = start
    value, gradient = cost(point)
    history: deque[_Secant] = deque(maxlen=_BFGS_MEMORY)
    step = None
    for _ in range(evaluations):
        if np.abs(gradient).max() < _GRADIENT_TOLERANCE:
            break
        if step is None:
            step = _quasi_newton_step(gradient, history)
        new_value, new_gradient = cost(point + step)
        if new_value > value + _ARMIJO_FRACTION * _dot(gradient, step):
            step = step / 2
            continue
        if value - new_value < _DECREASE_TOLERANCE:
            break
        if _dot(step, new_gradient - gradient) > 0:
            history.append(_Secant(step, new_gradient - gradient))
        else:  # the cost is concave here, so the estimate of its curvature does not hold
            history.clear()
        point = point + step
        value = new_value
        gradient = new_gradient
        step = None
    return point


def _quasi_newton_step(gradient: Values, history: deque[_Secant]) -> Values:
    """Returns the step of L-BFGS's two-loop recursion, or without history a unit step downhill."""
    if not history:
        return -gradient / math.sqrt(_dot(gradient, gradient))
    direction = -gradient
    weights = []
    for step, change in reversed(history):
        weights.append(_dot(step, direction) / _dot(step, change))
        direction = direction - weights[-1] * change
    step, change = history[-1]
    direction = direction * (_dot(step, change) / _dot(change, change))
    for (step, change), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - _dot(change, direction) / _dot(step, change)) * step
    return direction


def _dot(left: Values, right: Values) -> float:
    """Returns the scalar product without calling BLAS, as `@` would."""
    return float((left * right).sum())
