"""The numbers by which `stepping` keeps a linear system from winding up, while its first output is at a limit.

The slow poles go without input, and the lasting ones are pulled back by an observer. All is in long doubles, which
no BLAS rounds by the processor: with repeated poles, a last bit decides leading digits.
"""

from typing import NamedTuple

import numpy as np

from rtctl.kernels.filters.realisation import Matrix
from rtctl.numerics.matrices import solve_long
from rtctl.numerics.schur import Long, complex_schur, reordered

_SLOW = 10.0  # 1/s: a pole that decays faster unwinds by itself
_LASTING = 0.1  # 1/s
_PULLED = 0.99  # the lasting poles are mirrored at this radius while they are pulled back
_DOUBLINGS = 40  # of the terms that the Gramian sums
_UNOBSERVABLE = 1e16  # the Gramian's condition number


class _Part(NamedTuple):
    """Some of a system's poles: their states are `basis @ z`, with z += F z."""

    basis: Long
    F: Long
    projector: Long


def anti_windup_numbers(F: Matrix, G: Matrix, C: Matrix, period: float) -> dict[str, Long]:
    """Those fields of a `System`. C is the first output's row."""
    # Backwards, a chain of sections is upper triangular already, so that each section's poles come out exactly.
    T, Z = complex_schur(F[::-1, ::-1])
    Z = Z[::-1]
    decays = 1 - np.abs(1 + T.diagonal())
    is_slow = _slower_than(decays, _SLOW * period)
    is_lasting = _slower_than(decays, _LASTING * period)
    slow = _part(T, Z, is_slow).projector
    return {
        "fast_G": (G - slow @ G).T,
        "lean": C @ slow @ G,
        "lasting_C": C @ _part(T, Z, is_lasting).projector,
        "pull": _pull(_part(T, Z, is_lasting & (decays < 1 - _PULLED)), C),
    }


def _slower_than(decays: Long, most: float) -> Long:
    """Both are shares per step. Poles that lie close together cannot be told apart, so they stay together."""
    most = min(most, 0.1)
    for decay in np.sort(decays):
        if decay < 2 * most:
            most = max(most, decay)
    return decays < 1.5 * most


def _part(T: Long, Z: Long, chosen: Long) -> _Part:
    """Of the `chosen` poles on the diagonal of a Schur form."""
    if chosen.all():
        return _Part(Z, T, np.eye(len(T), dtype=np.longdouble))
    T, Z = reordered(T, Z, chosen)
    count = int(chosen.sum())
    leading = T[:count, :count]
    # Sylvester's equation T11 X - X T22 = T12, column by column. [I X] then parts these poles from the others.
    reduction = np.eye(count, len(T), dtype=T.dtype)
    for k in range(count, len(T)):
        right = reduction[:, :k] @ T[:k, k : k + 1]
        reduction[:, k : k + 1] = solve_long(leading - T[k, k] * np.eye(count), right)
    return _Part(Z[:, :count], leading, (Z[:, :count] @ reduction @ Z.conj().T).real)


def _pull(part: _Part, C: Matrix) -> Long:
    """An observer's gain of least effort. Without one, as where the output does not show a pole, nothing is pulled.

    With no process noise, Riccati's equation is Lyapunov's for the inverse: W = cᴴ c + Bᴴ W B, with B = radius A⁻¹.
    The gain is A W⁻¹ cᴴ.
    """
    none = np.zeros(len(C))
    seen = C @ part.basis
    if not seen.any():
        return none
    identity = np.eye(len(seen))
    A = identity + part.F
    backwards = solve_long(A, _PULLED * identity)
    gramian = np.outer(seen.conj(), seen)
    for _ in range(_DOUBLINGS):
        gramian = gramian + backwards.conj().T @ gramian @ backwards
        backwards = backwards @ backwards
        if np.abs(backwards).max() < 1e-20:
            break
    try:
        inverse = solve_long(gramian, identity)
    except ValueError:
        return none
    if not np.abs(gramian).max() * np.abs(inverse).max() < _UNOBSERVABLE:
        return none
    return np.asarray((part.basis @ A @ solve_long(gramian, seen.conj()[:, None]))[:, 0].real)
