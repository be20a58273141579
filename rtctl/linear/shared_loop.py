"""One axis's loop on a shared plant that has been linearised, with the other axes open or closed by their own laws.

Every response is a function of s, and is that of the sampled system at z = exp(s/rate), as in `loop.py`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

from rtctl.contract.dynamics import Matrices
from rtctl.linear.controllers import Law
from rtctl.linear.coupling import UNCOUPLED, Coupling, pair_radius
from rtctl.linear.loop import SHIFT, Loop, count_unstable, frequencies, half_turns

_ROUNDING = 1e-6  # a radius below this is the arithmetic's


@dataclass(frozen=True)
class LinearisedPlant:
    """It has an input and an output for each of `axes`. The first is the axis whose loop is judged."""

    axes: tuple[str, ...]
    matrices: Matrices
    delay: float  # samples
    rate: float

    @property
    def poles(self) -> tuple[complex, ...]:
        return tuple(np.linalg.eigvals(self.matrices.A).astype(complex).tolist())

    def closed_at(self, others: Sequence[str]) -> "LinearisedPlant":
        """Only the states, and those of the `others`, that the first axis both acts on and feels once they are closed.

        An axis that is unstable by itself, and has nothing to do with this one, is then no part of its verdict.
        """
        ports = np.array([0, *(self.axes.index(name) for name in others)])
        A, B, C, D = self.matrices
        links = np.block([[D[np.ix_(ports, ports)], C[ports]], [B[:, ports], A]]) != 0
        _, groups = connected_components(links, connection="strong")
        in_loop = groups == groups[0]
        ports = ports[in_loop[: len(ports)]]
        states = np.flatnonzero(in_loop[len(others) + 1 :])
        matrices = Matrices(
            A[np.ix_(states, states)],
            B[np.ix_(states, ports)],
            C[np.ix_(ports, states)],
            D[np.ix_(ports, ports)],
        )
        return replace(self, axes=tuple(self.axes[port] for port in ports), matrices=matrices)

    def detuned(self, factor: float) -> "LinearisedPlant":
        """G(s/factor)/factor²: every pole and zero moves by that factor, and a mass stays as it is."""
        A, B, C, D = self.matrices
        return replace(self, matrices=Matrices(A * factor, B / factor, C, D / factor**2))

    def response(self, s: Any) -> Any:
        """Through the hold and the delay, with the shape (frequencies, axes, axes)."""
        A, B, C, D = self.matrices
        whole_samples = math.floor(self.delay)
        period = _integral_of_exponential(A, 1 / self.rate)
        newer = _integral_of_exponential(A, (1 - self.delay + whole_samples) / self.rate)
        sT = np.atleast_1d(s)[:, None, None] / self.rate
        # As (z - 1) I - (exp(A T) - I), which keeps its digits near z = 1.
        resolvent = np.expm1(sT) * np.eye(len(A)) - A @ period
        driven = newer @ B + (period - newer) @ B * np.exp(-sT)
        # A reading comes before its tick's write, so D acts a tick later.
        return (C @ np.linalg.solve(resolvent, driven) + D * np.exp(-sT)) * np.exp(
            -sT * whole_samples
        )

    def seen_by_first(self, s: Any, laws: Mapping[str, Law]) -> tuple[Any, Any]:
        """The first axis's response while `laws` close all the others, and det(I + G C) of those others alone."""
        s = np.atleast_1d(s)
        G = self.response(s)
        control = np.zeros_like(G[:, 1:, 1:])
        for index, name in enumerate(self.axes[1:]):
            control[:, index, index] = laws[name].response(s)
        difference = np.eye(len(self.axes) - 1) + G[:, 1:, 1:] @ control
        through_others = G[:, :1, 1:] @ control @ np.linalg.solve(difference, G[:, 1:, :1])
        return G[:, 0, 0] - through_others[:, 0, 0], np.linalg.det(difference)

    def coupling(self) -> Coupling:
        plant = self.closed_at(self.axes[1:])
        omega = frequencies(self.rate, self.delay, plant.poles)
        responses = plant.response(SHIFT + 1j * omega)
        radii = {}
        for index, name in enumerate(plant.axes[1:], start=1):
            radius = pair_radius(responses[:, [0, index]][:, :, [0, index]])
            if radius.max() > _ROUNDING:
                radii[name] = radius
        return (
            Coupling(tuple(radii), omega, np.sum(list(radii.values()), axis=0))
            if radii
            else UNCOUPLED
        )

    def loop(self, poles: tuple[complex, ...] = (), laws: Mapping[str, Law] | None = None) -> Loop:
        """`poles` are those of the first axis's law. An axis that is not among `laws` is open."""
        laws = laws or {}
        plant = self.closed_at([name for name in self.axes[1:] if name in laws])
        open_poles = plant.poles + tuple(
            pole for name in plant.axes[1:] for pole in laws[name].poles
        )
        omega = frequencies(self.rate, self.delay, open_poles + poles)
        response, determinant = plant.seen_by_first(SHIFT + 1j * omega, laws)
        # Nyquist, for the other loops: each of their half turns has made one pole stable.
        unstable_poles = count_unstable(open_poles) - int(half_turns(determinant - 1))
        return Loop.of_response(omega, response, unstable_poles)


def _integral_of_exponential(A: Any, time: float) -> Any:
    """Of exp(A t), from 0 to `time`."""
    order = len(A)
    augmented = np.block([[A, np.eye(order)], [np.zeros((order, 2 * order))]])
    return expm(augmented * time)[:order, order:] if order else A
