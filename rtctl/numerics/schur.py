"""The Schur form A = Z T Zᴴ, in long doubles, so that it has the same bits on any processor.

The algorithms are those of LAPACK, as in Golub and Van Loan's Matrix Computations, chapter 7: a reduction to
Hessenberg form, Francis's QR steps with two shifts, and swaps of neighbouring eigenvalues.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Long = NDArray[Any]  # of real or complex long doubles

_EPSILON = np.finfo(np.longdouble).eps
_MOST_SWEEPS = 300  # for one eigenvalue


def eigenvalues(matrix: Long) -> list[complex]:
    """Of a real matrix. Complex ones come in exact conjugate pairs. Raises `ValueError` if they cannot be found."""
    T, _ = _real_schur(matrix)
    return [complex(value) for rows in _blocks(T) for value in _eigenvalues_of_block(T[rows, rows])]


def complex_schur(matrix: Long) -> tuple[Long, Long]:
    """Returns the upper triangular T and the unitary Z of a real matrix. Raises `ValueError` likewise."""
    real_T, real_Z = _real_schur(matrix)
    T = real_T.astype(np.clongdouble)
    Z = real_Z.astype(np.clongdouble)
    for rows in _blocks(real_T):
        first, *second = _eigenvalues_of_block(real_T[rows, rows])
        if second:
            _lead_with(first, T, Z, rows.start)
    return T, Z


def reordered(T: Long, Z: Long, chosen: NDArray[np.bool_]) -> tuple[Long, Long]:
    """The complex form in which the `chosen` entries of T's diagonal come first."""
    T = T.copy()
    Z = Z.copy()
    for place, row in enumerate(np.flatnonzero(chosen)):
        for k in reversed(range(place, row)):
            _lead_with(T[k + 1, k + 1], T, Z, k)
    return T, Z


def _lead_with(eigenvalue: Any, T: Long, Z: Long, k: int) -> None:
    """Rotates the block in the rows k and k + 1, in place, to be triangular with that eigenvalue of it first."""
    two = slice(k, k + 2)
    (a, b), (c, d) = T[two, two] - eigenvalue * np.eye(2)
    x, y = (b, -a) if abs(a) + abs(b) >= abs(c) + abs(d) else (-d, c)  # its eigenvector
    rotation = np.array([[x, -y.conjugate()], [y, x.conjugate()]]) / np.hypot(abs(x), abs(y))
    T[two] = rotation.conj().T @ T[two]
    T[:, two] = T[:, two] @ rotation
    Z[:, two] = Z[:, two] @ rotation
    T[k + 1, k] = 0


def _real_schur(matrix: Long) -> tuple[Long, Long]:
    """T is upper triangular but for blocks of two rows."""
    T = matrix.astype(np.longdouble)
    if not np.isfinite(T).all():
        raise ValueError("the matrix is not finite")
    Z = np.eye(len(T), dtype=np.longdouble)
    for k in range(len(T) - 2):
        _reflect(T, Z, k + 1, T[k + 1 :, k])
        T[k + 2 :, k] = 0
    end = len(T)
    sweeps = 0
    while end > 2:
        first = _deflate(T, end)
        if end - first <= 2:
            end = first
            sweeps = 0
            continue
        sweeps += 1
        if sweeps > _MOST_SWEEPS:
            raise ValueError("the eigenvalues do not converge")
        _francis_sweep(T, Z, first, end, exceptional=sweeps % 10 == 0)
    return T, Z


def _deflate(T: Long, end: int) -> int:
    """Clears the last negligible entry below the diagonal before the row `end`. Returns its row, or 0."""
    diagonal = np.abs(T.diagonal()[:end])
    below = np.abs(T.diagonal(-1)[: end - 1])
    negligible = np.flatnonzero(below <= _EPSILON * (diagonal[:-1] + diagonal[1:]))
    if not negligible.size:
        return 0
    row = int(negligible[-1]) + 1
    T[row, row - 1] = 0
    return row


def _francis_sweep(T: Long, Z: Long, first: int, end: int, *, exceptional: bool) -> None:
    """Chases a bulge down those rows. The `exceptional` shifts break a cycle, as of eigenvalues on a circle."""
    active = T[first:end, first:end]
    (a, b), (c, d) = active[-2:, -2:]
    if exceptional:
        c = abs(active[-1, -2]) + abs(active[-2, -3])
        b = -0.4375 * c
        a = d = d + 0.75 * c
    # The first column of (H - a)(H - d) - b c, in factors that keep their digits where eigenvalues cluster.
    bulge = (active[:3, :2] - a * np.eye(3, 2)) @ (active[:2, 0] - d * np.eye(2)[0])
    bulge[0] -= b * c
    _reflect(T, Z, first, bulge)
    for k in range(first + 1, end - 1):
        _reflect(T, Z, k, T[k : min(k + 3, end), k - 1])
        T[k + 1 :, k - 1] = 0


def _reflect(T: Long, Z: Long, first: int, vector: Long) -> None:
    """Applies, from the row `first` on, the Householder reflection that leaves `vector` only its first entry."""
    if not vector[1:].any():
        return
    normal = vector.copy()
    normal[0] += np.copysign(np.sqrt(vector @ vector), vector[0])
    scaled = 2 * normal / (normal @ normal)
    rows = slice(first, first + len(vector))
    T[rows] -= np.outer(scaled, normal @ T[rows])
    T[:, rows] -= np.outer(T[:, rows] @ normal, scaled)
    Z[:, rows] -= np.outer(Z[:, rows] @ normal, scaled)


def _blocks(T: Long) -> Iterator[slice]:
    """The rows of each block on the diagonal of a real Schur form."""
    row = 0
    while row < len(T):
        size = 2 if row + 1 < len(T) and T[row + 1, row] else 1
        yield slice(row, row + size)
        row += size


def _eigenvalues_of_block(block: Long) -> list[Any]:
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
