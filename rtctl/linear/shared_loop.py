"""One axis's loop on a linearised shared plant, with the other axes' loops open or closed.

With G the plant's matrix of responses, index 1 the axis that is judged, and C the diagonal matrix
of the other axes' controllers, that axis sees the plant

    G_11 - G_1o C (I + G_oo C)⁻¹ G_o1.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from rtctl.contract.dynamics import Matrices
from rtctl.linear.controllers import LinearController
from rtctl.linear.coupling import UNCOUPLED, Coupling, pair_radius
from rtctl.linear.loop import CONTOUR_SHIFT, Loop, count_unstable, frequency_grid, half_turns
from rtctl.numerics.arrays import Spectrum
from rtctl.numerics.zero_order_hold import zero_order_hold

_ROUNDING_ERROR = 1e-6  # a coupling radius below this is taken for none


@dataclass(frozen=True)
class LinearisedPlant:
    """It has an input and an output for each of `axes`. The first axis is judged."""

    axes: tuple[str, ...]
    matrices: Matrices
    delay: float  # samples
    rate: float

    @property
    def poles(self) -> tuple[complex, ...]:
        return tuple(np.linalg.eigvals(self.matrices.A).astype(complex).tolist())

    def closed_at(self, others: Sequence[str]) -> "LinearisedPlant":
        """Returns the part that lies in the first axis's loop once the `others` are closed.

        That is its strongly connected component: the states and axes that it both acts on and
        feels. An unrelated axis that is unstable by itself is then no part of the verdict.
        """
        A, B, C, D = self.matrices
        ports = np.array([0, *(self.axes.index(name) for name in others)])
        links = np.block([[D[np.ix_(ports, ports)], C[ports]], [B[:, ports], A]]) != 0
        _, components = connected_components(links, connection="strong")
        in_loop = components == components[0]
        states = np.flatnonzero(in_loop[len(ports) :])
        ports = ports[in_loop[: len(ports)]]
        matrices = Matrices(
            A[np.ix_(states, states)],
            B[np.ix_(states, ports)],
            C[np.ix_(ports, states)],
            D[np.ix_(ports, ports)],
        )
        return replace(self, axes=tuple(self.axes[port] for port in ports), matrices=matrices)

    def detuned(self, factor: float) -> "LinearisedPlant":
        """Returns G(s/factor)/factor²: poles and zeros move by that factor, and a mass stays."""
        A, B, C, D = self.matrices
        return replace(self, matrices=Matrices(A * factor, B / factor, C, D / factor**2))

    def response(self, s: ArrayLike) -> Spectrum:
        """Returns G behind the hold and the delay, with the shape (frequencies, axes, axes).

        With a fractional delay, a tick's output acts during the last part of a period, and the
        previous tick's during the first part.
        """
        A, B, C, D = self.matrices
        whole_samples = math.floor(self.delay)
        # With the identity as its B, this gives the integrals of exp(A t) themselves.
        hold = zero_order_hold(A, np.eye(len(A)), 1 / self.rate, self.delay - whole_samples)
        sT = np.atleast_1d(s)[:, None, None] / self.rate
        one_tick_later = np.exp(-sT)
        # z I - exp(A T), as (z - 1) I - (exp(A T) - I), which keeps its digits near z = 1.
        resolvent = np.expm1(sT) * np.eye(len(A)) - A @ hold.held_input
        inputs = hold.newer_input @ B + hold.older_input @ B * one_tick_later
        # A reading comes before its tick's write, so D acts a tick later.
        undelayed = C @ np.linalg.solve(resolvent, inputs) + D * one_tick_later
        return np.asarray(undelayed * np.exp(-sT * whole_samples))

    def seen_by_first(
        self, s: ArrayLike, controllers: Mapping[str, LinearController]
    ) -> tuple[Spectrum, Spectrum]:
        """Returns the first axis's plant with all other loops closed, and det(I + G_oo C)."""
        s = np.atleast_1d(s)
        G = self.response(s)
        control = np.zeros_like(G[:, 1:, 1:])
        for index, name in enumerate(self.axes[1:]):
            control[:, index, index] = controllers[name].response(s)
        return_difference = np.eye(len(self.axes) - 1) + G[:, 1:, 1:] @ control
        through_others = G[:, :1, 1:] @ control @ np.linalg.solve(return_difference, G[:, 1:, :1])
        return G[:, 0, 0] - through_others[:, 0, 0], np.linalg.det(return_difference)

    def coupling(self) -> Coupling:
        """Returns how strongly the first axis is coupled with the others."""
        plant = self.closed_at(self.axes[1:])
        omega = frequency_grid(self.rate, self.delay, plant.poles)
        responses = plant.response(CONTOUR_SHIFT + 1j * omega)
        radii = {}
        for index, name in enumerate(plant.axes[1:], start=1):
            pair = [0, index]
            radius = pair_radius(responses[:, pair][:, :, pair])
            if radius.max() > _ROUNDING_ERROR:
                radii[name] = radius
        if not radii:
            return UNCOUPLED
        return Coupling(tuple(radii), omega, np.sum(list(radii.values()), axis=0))

    def loop(
        self,
        controller_poles: tuple[complex, ...] = (),
        other_controllers: Mapping[str, LinearController] | None = None,
    ) -> Loop:
        """Returns the first axis's loop. An axis that has no controller here is open."""
        controllers = other_controllers or {}
        plant = self.closed_at([name for name in self.axes[1:] if name in controllers])
        open_poles = plant.poles
        for name in plant.axes[1:]:
            open_poles += controllers[name].poles
        omega = frequency_grid(self.rate, self.delay, open_poles + controller_poles)
        response, determinant = plant.seen_by_first(CONTOUR_SHIFT + 1j * omega, controllers)
        # By the generalised Nyquist criterion, each half turn of the other loops' determinant has
        # made one pole stable.
        unstable_poles = count_unstable(open_poles) - int(half_turns(determinant))
        return Loop(self.rate, omega, response, unstable_poles)
