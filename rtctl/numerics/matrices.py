"""Small-matrix algebra that gives the same bits whichever BLAS kernels the processor gets.

A sliding mode or a sensor's step makes a last bit of a coefficient grow into a visible difference.
BLAS and LAPACK, which NumPy and SciPy call for doubles, order and fuse their sums by the processor.
NumPy sends them no long doubles, so all here is done in those. None of it runs in a tick.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rtctl.numerics.schur import Long, eigenvalues

Matrix = NDArray[np.floating[Any]]
_Vector = NDArray[np.float64]

_TAYLOR_TERMS = 20  # at a norm of 1/2, the next is below 1e-26
_BFGS_MEMORY = 10  # steps
_ARMIJO = 1e-4  # the share of the promised decrease that a step must achieve
_FLAT = 1e-5  # the search ends at such a gradient
_LEAST_DECREASE = 2e-9  # or after a step that gains no more


def product(left: ArrayLike, right: ArrayLike) -> Matrix:
    return np.asarray(np.asarray(left, np.longdouble) @ np.asarray(right, np.longdouble), float)


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    """As `solve_long`, in doubles."""
    return solve_long(matrix.astype(np.longdouble), right).astype(float)


def solve_long(matrix: Long, right: Long) -> Long:
    """X of `matrix` X = `right`, by Gaussian elimination with partial pivoting.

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


def expm(matrix: Matrix) -> NDArray[np.float64]:
    """By scaling and squaring a Taylor series.

    It carries E = exp(X) - I, which squares to 2 E + E², so that a stiff pole costs the slow ones no digits.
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
    """Of real coefficients, the highest power first. Complex roots come in exact conjugate pairs.

    They are the eigenvalues of the balanced companion matrix, so that repeated roots too multiply back to the
    polynomial. Raises `ValueError` if they cannot be found.
    """
    coefficients = np.trim_zeros(np.asarray(polynomial, np.longdouble), "f")
    without_zeros = np.trim_zeros(coefficients, "b")
    found = [0j] * (len(coefficients) - len(without_zeros))
    if len(without_zeros) < 2:
        return found
    companion = np.eye(len(without_zeros) - 1, k=-1, dtype=np.longdouble)
    companion[0] = -without_zeros[1:] / without_zeros[0]
    if not np.isfinite(companion).all():
        raise ValueError("the polynomial is not finite")
    _balance(companion)
    return found + sorted(eigenvalues(companion), key=abs)


def _balance(matrix: Long) -> None:
    """Scales by powers of two, in place, until each row is about as large as its column (Parlett and Reinsch)."""
    off_diagonal = 1 - np.eye(len(matrix))
    changed = len(matrix) > 1
    while changed:
        changed = False
        for k, others in enumerate(off_diagonal):
            column = np.abs(matrix[:, k]) @ others
            row = np.abs(matrix[k]) @ others
            scale = np.ldexp(np.longdouble(1), np.frexp(row / column)[1] // 2)
            if column * scale + row / scale < 0.95 * (column + row):
                matrix[:, k] *= scale
                matrix[k] /= scale
                changed = True


def minimise(
    cost: Callable[[_Vector], tuple[float, _Vector]], start: _Vector, evaluations: int
) -> _Vector:
    """A point near a local minimum, by L-BFGS with backtracking. `cost` returns its value and its gradient."""
    point = start
    value, gradient = cost(point)
    history: deque[tuple[_Vector, _Vector]] = deque(maxlen=_BFGS_MEMORY)
    step = None
    for _ in range(evaluations):
        if np.abs(gradient).max() < _FLAT:
            break
        if step is None:
            step = _quasi_newton_step(gradient, history)
        new_value, new_gradient = cost(point + step)
        if new_value > value + _ARMIJO * _dot(gradient, step):
            step = step / 2
            continue
        if value - new_value < _LEAST_DECREASE:
            break
        if _dot(step, new_gradient - gradient) > 0:
            history.append((step, new_gradient - gradient))
        else:  # the cost is concave here, so what was learnt of its curvature does not hold
            history.clear()
        point = point + step
        value = new_value
        gradient = new_gradient
        step = None
    return point


def _quasi_newton_step(gradient: _Vector, history: deque[tuple[_Vector, _Vector]]) -> _Vector:
    """The two-loop recursion, over earlier steps and their changes of the gradient. With none, a unit step downhill."""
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


def _dot(left: _Vector, right: _Vector) -> float:
    return float((left * right).sum())
