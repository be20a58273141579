"""What an identification finds."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from rtctl.errors import InputError


class FoundMode(NamedTuple):
    frequency: float  # rad/s
    damping_ratio: float
    gain: float
    skew: float = 0.0


@dataclass(frozen=True)
class Model:
    """mass x'' + damping x' + stiffness x = F, where F is `force_per_input` times the input, after the delay and the
    lag `mu`, less `coulomb` friction. The position is x, plus the modes' and the compliance's answers to F.

    A mode's is gain F (1 + skew s/frequency) / (mass (s² + 2 damping_ratio frequency s + frequency²)). The skew is 0
    where damping is in proportion to mass and stiffness. Otherwise x has the opposite term in s, so that the
    position still cannot jump in speed.
    """

    mass: float
    damping: float
    stiffness: float = 0.0
    coulomb: float = 0.0
    modes: tuple[FoundMode, ...] = ()
    compliance: float = 0.0  # of modes above the band, which only bend
    mu: float = 0.0
    delay: float = 0.0
    force_per_input: float = 1.0  # negative if the input acts the other way
    uncertainty: dict[str, float] = field(
        default_factory=dict
    )  # one standard deviation of each value that was fitted
    mode_uncertainty: tuple[FoundMode, ...] = ()
    assumed: tuple[str, ...] = ()  # the values that the data did not give

    @property
    def K(self) -> float:
        """Steady speed per unit of input, of the mass and the damping alone."""
        return (
            self.force_per_input / self.damping
            if self.damping
            else math.copysign(math.inf, self.force_per_input)
        )

    @property
    def tau(self) -> float:
        return self.mass / self.damping if self.damping else math.inf

    def response(self, omega: ArrayLike) -> Any:
        """From input to position, without friction."""
        s = 1j * np.asarray(omega)
        mechanics = self.compliance + sum(above(s) / below(s) for above, below in self._terms())
        return self.force_per_input * np.exp(-s * self.delay) / (self.mu * s + 1) * mechanics

    def resonances(self) -> list[float]:
        """The natural frequencies of the spring, if it rings, and of the modes, in rad/s."""
        return _ringing(self._fraction()[1])

    def antiresonances(self) -> list[float]:
        return _ringing(self._fraction()[0])

    def to_control(self, pade: int = 3) -> Any:
        """The linear part as python-control's `TransferFunction`. `pade` is the order that stands in for the delay."""
        try:
            import control
        except ImportError:
            raise InputError("to_control needs python-control: pip install control") from None
        above, below = self._fraction()
        system = control.tf(
            (self.force_per_input * above).coef[::-1], (below * Polynomial([1, self.mu])).coef[::-1]
        )
        return (
            system * control.tf(*control.pade(self.delay, pade)) if self.delay and pade else system
        )

    def _terms(self) -> list[tuple[Polynomial, Polynomial]]:
        lead = sum(gain * skew / w for w, _, gain, skew in self.modes)
        rigid = Polynomial([1, -lead]), Polynomial([self.stiffness, self.damping, self.mass])
        return [rigid] + [
            (gain / self.mass * Polynomial([1, skew / w]), Polynomial([w * w, 2 * ratio * w, 1]))
            for w, ratio, gain, skew in self.modes
        ]

    def _fraction(self) -> tuple[Polynomial, Polynomial]:
        above, below = Polynomial([self.compliance]), Polynomial([1.0])
        for gain, own in self._terms():
            above, below = above * own + gain * below, below * own
        return (above if self.compliance else above.cutdeg(below.degree() - 2)).trim(), below


def _ringing(polynomial: Polynomial) -> list[float]:
    return sorted(
        float(abs(root))
        for root in polynomial.roots().astype(complex)
        if root.imag > 2 * abs(root.real)
    )
