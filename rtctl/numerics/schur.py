"""The Schur form A = Z T Zᴴ, in long doubles, so that it has the same bits on any processor.

It serves `matrices.roots`, and the anti-windup of linear systems, which separates slow poles from
fast ones. The algorithms are those of LAPACK, as in Golub and Van Loan's Matrix Computations,
chapter 7: a reduction to Hessenberg form, Francis's QR steps with two shifts, and swaps of
neighbouring eigenvalues.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.numerics.arrays import Mask

Long = NDArray[Any]  # of real or complex long doubles; NumPy's types cannot follow a mix of both

_EPSILON = np.finfo(np.longdouble).eps
_MAX_SWEEPS = 300  # for one eigenvalue
# LAPACK's exceptional shifts: how often they are used, and their two empirical factors.
_EXCEPTIONAL_EVERY = 10
_EXCEPTIONAL_OFF_DIAGONAL = -0.4375
_EXCEPTIONAL_DIAGONAL = 0.75


def eigenvalues(matrix: Long) -> list[complex]:
    """Returns the eigenvalues of a real matrix. Complex ones come in exact conjugate pairs.

    Raises `ValueError` if the matrix is not finite, or the iteration does not converge.
    """
    T, _ = _real_schur(matrix)
    values: list[complex] = []
    for rows in _diagonal_blocks(T):
        values.extend(map(complex, _eigenvalues_of_block(T[rows, rows])))
    return values


def complex_schur(matrix: Long) -> tuple[Long, Long]:
    """Returns the upper triangular T and the unitary Z of a real matrix.

    Raises `ValueError` if the matrix is not finite, or the iteration does not converge.
    """
    real_T, real_Z = _real_schur(matrix)
    T = real_T.astype(np.clongdouble)
    Z = real_Z.astype(np.clongdouble)
    for rows in _diagonal_blocks(real_T):
        values = _eigenvalues_of_block(real_T[rows, rows])
        if len(values) == 2:
            _rotate_to_front(values[0], T, Z, rows.start)
    return T, Z


def reorder_schur(T: Long, Z: Long, chosen: Mask) -> tuple[Long, Long]:
    """Returns the complex Schur form T, Z in which the `chosen` eigenvalues come first."""
    T = T.copy()
    Z = Z.copy()
    for place, row in enumerate(np.flatnonzero(chosen)):
        for k in reversed(range(place, row)):
            _rotate_to_front(T[k + 1, k + 1], T, Z, k)
    return T, Z


def _rotate_to_front(eigenvalue: np.clongdouble, T: Long, Z: Long, k: int) -> None:
    """Makes the 2-by-2 block at row k triangular, in place, with this eigenvalue of it first."""
    pair = slice(k, k + 2)
    (a, b), (c, d) = T[pair, pair] - eigenvalue * np.eye(2)
    # The eigenvector (x, y) is orthogonal to both rows. The larger row gives it more accurately.
    if abs(a) + abs(b) >= abs(c) + abs(d):
        x = b
        y = -a
    else:
        x = -d
        y = c
    rotation = np.array([[x, -y.conjugate()], [y, x.conjugate()]]) / np.hypot(abs(x), abs(y))
    T[pair] = rotation.conj().T @ T[pair]
    T[:, pair] = T[:, pair] @ rotation
    Z[:, pair] = Z[:, pair] @ rotation
    T[k + 1, k] = 0


def _real_schur(matrix: Long) -> tuple[Long, Long]:
    """Returns T, which is upper triangular but for 2-by-2 blocks, and the orthogonal Z."""
    T = matrix.astype(np.longdouble)
    if not np.isfinite(T).all():
        raise ValueError("the matrix is not finite")
    Z = np.eye(len(T), dtype=np.longdouble)
    for k in range(len(T) - 2):  # to Hessenberg form
        _reflect(T, Z, k + 1, T[k + 1 :, k])
        T[k + 2 :, k] = 0
    end = len(T)  # the rows from here on have converged
    sweeps = 0
    while end > 2:
        first = _deflate(T, end)
        if end - first <= 2:
            end = first
            sweeps = 0
            continue
        sweeps += 1
        if sweeps > _MAX_SWEEPS:
            raise ValueError("the eigenvalues do not converge")
        _francis_sweep(T, Z, first, end, exceptional=sweeps % _EXCEPTIONAL_EVERY == 0)
    return T, Z


def _deflate(T: Long, end: int) -> int:
    """Clears the last negligible subdiagonal entry before row `end`. Returns its row, or 0."""
    diagonal = np.abs(T.diagonal()[:end])
    subdiagonal = np.abs(T.diagonal(-1)[: end - 1])
    negligible = np.flatnonzero(subdiagonal <= _EPSILON * (diagonal[:-1] + diagonal[1:]))
    if not negligible.size:
        return 0
    row = int(negligible[-1]) + 1
    T[row, row - 1] = 0
    return row


def _francis_sweep(T: Long, Z: Long, first: int, end: int, *, exceptional: bool) -> None:
    """Takes one double-shift QR step on rows `first` to `end`, by chasing a bulge down them.

    `exceptional` shifts break a cycle, such as eigenvalues on a circle cause.
    """
    active = T[first:end, first:end]
    (a, b), (c, d) = active[-2:, -2:]
    if exceptional:
        c = abs(active[-1, -2]) + abs(active[-2, -3])
        b = _EXCEPTIONAL_OFF_DIAGONAL * c
        a = d = d + _EXCEPTIONAL_DIAGONAL * c
    # The first column of (H - a)(H - d) - b c.
    # In these factors, it keeps its digits where eigenvalues cluster.
    bulge = (active[:3, :2] - a * np.eye(3, 2)) @ (active[:2, 0] - d * np.eye(2)[0])
    bulge[0] -= b * c
    _reflect(T, Z, first, bulge)
    for k in range(first + 1, end - 1):
        _reflect(T, Z, k, T[k : min(k + 3, end), k - 1])
        T[k + 1 :, k - 1] = 0


def _reflect(T: Long, Z: Long, first: int, vector: Long) -> None:
    """Applies the Householder reflection that zeroes `vector[1:]`, from row `first` on."""
    if not vector[1:].any():
        return
    normal = vector.copy()
    normal[0] += np.copysign(np.sqrt(vector @ vector), vector[0])
    scaled = 2 * normal / (normal @ normal)
    rows = slice(first, first + len(vector))
    T[rows] -= np.outer(scaled, normal @ T[rows])
    T[:, rows] -= np.outer(T[:, rows] @ normal, scaled)
    Z[:, rows] -= np.outer(Z[:, rows] @ normal, scaled)


def _diagonal_blocks(T: Long) -> Iterator[slice]:
    """Yields the rows of each block on the diagonal of a real Schur form."""
    row = 0
    while row < len(T):
        size = 2 if row + 1 < len(T) and T[row + 1, row] else 1
        yield slice(row, row + size)
        row += size


def _eigenvalues_of_block(block: Long) -> list[np.clongdouble]:
    """Returns the eigenvalues of a real 1-by-1 or 2-by-2 block, avoiding cancellation."""
    if len(block) == 1:
        return [block[0, 0]]
    (a, b), (c, d) = block
    half_gap = (a - d) / 2
    discriminant = half_gap * half_gap + b * c
    if discriminant < 0:
        upper = (a + d) / 2 + 1j * np.sqrt(-discriminant)
        return [upper, upper.conjugate()]
    offset = half_gap + np.copysign(np.sqrt(discriminant), half_gap)
    if offset == 0:
        return [d, d]
    return [d + offset, d - b * c / offset]
