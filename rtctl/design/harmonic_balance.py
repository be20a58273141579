"""Harmonic balance of the whole loop: the error that a sine leaves where friction or a kernel is not linear."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from rtctl.analysis.harmonic import AMPLITUDES, roots
from rtctl.contract import Kernel, Plant, Record
from rtctl.design.red_search import play
from rtctl.linear.loop import CONTOUR_SHIFT
from rtctl.linear.plant_model import PlantModel

# The controller's and the filters' gain, at a frequency, for amplitudes of the error, and for a differentiator's gain.
Feedback = Callable[[float, Any, complex], Any]
# A differentiator's gain, at a frequency and for an amplitude.
Derivative = Callable[[float, float], complex]

_SHORTEST, _LONGEST = 12_000, 100_000  # samples that a differentiator is played for
_ROUNDS = 12
_CONVERGED = 0.003


@dataclass(frozen=True)
class Balance:
    plant: Plant
    rate: float
    feedback: Feedback
    derivative: Derivative
    shared: Callable[[Any], Any] | None = (
        None  # the response of a shared plant, in place of `plant` and its friction
    )

    def amplitude(self, omega: float, disturbance: float) -> float:
        """The largest that balances. It is 0 where none does: friction or a sliding mode then holds the axis."""
        slope, amplitude = 1j * omega, 0.0
        for done in range(_ROUNDS):
            found = self._largest(omega, disturbance, slope)
            if not found or abs(found - amplitude) <= _CONVERGED * found:
                break
            amplitude = found if done < 3 else (found * amplitude) ** 0.5  # in case it swings about
            slope = self.derivative(omega, amplitude)
        return found

    def _inverse_and_friction(self, omega: float) -> tuple[Any, Any]:
        """The output that each unit of amplitude takes, and the output that friction takes."""
        plant, s = self.plant, np.complex128(1j * omega)
        if self.shared:
            return 1 / self.shared(s + CONTOUR_SHIFT), 0.0
        model = PlantModel.of(plant, self.rate)
        with np.errstate(all="ignore"):  # on an undamped resonance
            inverse = np.nan_to_num(1 / model.sampled_response(s, self.rate))
            # Friction is a square wave against the speed of the rigid part.
            rigid_part = model.rigid().mechanics_response(s) / model.mechanics_response(s)
            lead = np.nan_to_num(np.angle(rigid_part))
        friction = 4j / np.pi * model.coulomb / model.force_per_input * np.exp(1j * lead)
        return inverse, friction / model.held_actuator_response(s, self.rate)

    def _largest(self, omega: float, disturbance: float, slope: complex) -> float:
        inverse, friction = self._inverse_and_friction(omega)

        def surplus(amplitude: Any) -> Any:
            return (
                np.abs(amplitude * (inverse + self.feedback(omega, amplitude, slope)) + friction)
                - disturbance
            )

        return max(roots(surplus, AMPLITUDES), default=0.0)


def played_derivative(kernel: Kernel, gains: Record, rate: float, noise: float) -> Derivative:
    """Of a differentiator that is not linear: its first harmonic on a sine with the sensor's noise."""
    scatter = noise * np.random.default_rng(0).standard_normal(_LONGEST + _SHORTEST)

    @lru_cache(maxsize=1)
    def waves(omega: float) -> tuple[Any, Any]:
        """The sine fades in over the first third. The weights pick its harmonic out of the rest."""
        length = max(_SHORTEST, round(6 * np.pi * rate / omega))
        turning, first = np.exp(1j * omega / rate * np.arange(length)), length // 3
        window = np.r_[np.zeros(first), np.hanning(length - first)]
        return turning.real * np.minimum(1, 2 * np.arange(length) / first), window * turning.conj()

    def derivative(omega: float, amplitude: float) -> complex:
        if 6 * np.pi * rate / omega > _LONGEST:  # so slow a sine is followed exactly
            return 1j * omega
        sine, weights = waves(omega)
        # Less what it makes of the sine's opposite, in the same noise, which then drops out.
        up, down = (
            play(kernel, gains, scatter[: len(sine)] + a * sine, 1 / rate)
            for a in (amplitude, -amplitude)
        )
        return complex((up - down) @ weights / (2 * amplitude * sine @ weights))

    return derivative
