"""From matrices and polynomials to a discrete system. High orders become a chain of small sections."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads `linalg` on first use
from numpy.typing import ArrayLike, NDArray

from rtctl.numerics import matrices as repeatable

Matrix = NDArray[np.floating[Any]]


class Linear(NamedTuple):
    """x' = F x + G u in continuous time, and x += F x + G u in discrete time. y = C x + D u."""

    F: Matrix
    G: Matrix
    C: Matrix
    D: Matrix

    def balanced(self) -> "Linear":
        """With each state scaled by a power of two, so that the matrices' entries are of like size."""
        into, out_of = (
            np.abs(self.G).sum(axis=1, keepdims=True),
            np.abs(self.C).sum(axis=0, keepdims=True),
        )
        whole = np.block([[self.F - np.diag(np.diag(self.F)), into], [out_of, np.zeros((1, 1))]])
        scales = scipy.linalg.matrix_balance(whole, permute=False, separate=True)[1][0]
        scales = scales[:-1] / scales[-1]
        return Linear(
            self.F * scales / scales[:, None], self.G / scales[:, None], self.C * scales, self.D
        )

    def by_tustin(self, step: float) -> "Linear":
        F, G, C, D = self.balanced()
        implicit = np.eye(len(F)) - 0.5 * step * F
        F, G = (repeatable.solve(implicit, step * matrix) for matrix in (F, G))
        return Linear(F, G, repeatable.solve(implicit.T, C.T).T, D + 0.5 * repeatable.product(C, G))

    def as_differences(self) -> "Linear":
        """Of a system whose F is the A of x[k+1] = A x[k] + B u[k]."""
        return self._replace(F=self.F - np.eye(len(self.F)))

    def then(self, other: "Linear") -> "Linear":
        F = np.block([[self.F, np.zeros((len(self.F), len(other.F)))], [other.G @ self.C, other.F]])
        return Linear(
            F,
            np.vstack([self.G, other.G @ self.D]),
            np.hstack([other.D @ self.C, other.C]),
            other.D @ self.D,
        )


def chain(systems: Iterable[Linear]) -> Linear:
    return reduce(Linear.then, systems, section([1.0], [1.0]))


def section(numerator: Sequence[float], denominator: Sequence[float]) -> Linear:
    """In the controllable form, which suits low orders only. Highest powers first."""
    below = np.trim_zeros(np.array(denominator, float), "f")
    above = np.r_[np.zeros(len(below)), numerator][-len(below) :] / below[0]
    below, order = below / below[0], len(below) - 1
    F = np.eye(order, k=-1)
    F[:1] = -below[1:]
    return Linear(F, np.eye(order, 1), (above[1:] - above[0] * below[1:])[None], above[None, :1])


def sections_of(numerator: Sequence[float], denominator: Sequence[float]) -> list[Linear]:
    above, below = (
        np.trim_zeros(np.array(polynomial, float), "f") for polynomial in (numerator, denominator)
    )
    if not len(above):
        return [section([0.0], [1.0])]
    while (
        above[-1] == below[-1] == 0
    ):  # as python-control leaves them in a sum: such a pole would never show
        above, below = above[:-1], below[:-1]
    if len(below) <= 3:
        return [section(above.tolist(), below.tolist())]
    return [
        section(row[:3], row[3:])
        for row in paired(repeatable.roots(above), repeatable.roots(below), above[0] / below[0])
    ]


def paired(zeros: ArrayLike, poles: ArrayLike, gain: float) -> list[list[float]]:
    """Rows of a numerator and a denominator of three terms each: two poles, with the nearest zeros that fit.

    SciPy's `zpk2sos` fails on some mixes of real and complex roots, such as that of a PID with two integrators.
    """
    free, pairs = _in_twos(poles), []
    for own in _in_twos(zeros):
        fitting = [roots for roots in free if len(roots) >= len(own)]
        free.remove(nearest := min(fitting, key=lambda roots: abs(roots[0] - own[0])))
        pairs.append((own, nearest))
    rows = [
        [*_three_terms(above), *_three_terms(below)]
        for above, below in (*pairs, *(((), roots) for roots in free))
    ]
    return [*rows, [0.0, 0.0, float(gain), 0.0, 0.0, 1.0]]


def _in_twos(roots: ArrayLike) -> list[tuple[complex, ...]]:
    """A real root that is left over comes last."""
    every = np.array(roots, complex, ndmin=1)
    real = np.abs(every.imag) <= 1e-14 * np.abs(every)
    reals = sorted(every[real].real.tolist())
    twos: list[tuple[complex, ...]] = [
        (root, root.conjugate()) for root in every[~real].tolist() if root.imag > 0
    ]
    if 2 * len(twos) + len(reals) != len(every):
        raise ValueError("its complex roots do not come in pairs")
    return twos + [tuple(reals[first : first + 2]) for first in range(0, len(reals), 2)]


def _three_terms(roots: tuple[complex, ...]) -> list[float]:
    if len(roots) == 2:
        first, second = roots
        return [1.0, -(first + second).real, first.real * second.real - first.imag * second.imag]
    return [0.0, 1.0, -roots[0].real] if roots else [0.0, 0.0, 1.0]
