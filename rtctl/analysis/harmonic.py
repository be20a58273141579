"""The error that a sine disturbance leaves: linear theory for PID, harmonic balance for CHOSM."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import beta

from rtctl.contract import Plant

# The integrals of sin^(4/3) and sin^(3/2) over half a period: 1.8215 and 1.7480.
ALPHA1, ALPHA2 = float(beta(7 / 6, 0.5)), float(beta(5 / 4, 0.5))
AMPLITUDES = np.geomspace(1e-13, 1e5, 1500)  # m: where roots are looked for


def roots(function: Callable[[Any], Any], grid: NDArray[np.float64]) -> list[float]:
    """Every change of sign between two points of `grid`."""
    signs = np.sign(function(grid))
    changes = np.flatnonzero((signs[:-1] * signs[1:] < 0) | (signs[:-1] == 0))
    return [float(brentq(function, grid[k], grid[k + 1], xtol=1e-300, rtol=1e-12)) for k in changes]


def plant_response(plant: Plant, omega: ArrayLike, delay: float = 0.0) -> Any:
    """W(jω), in m/V, of the mass, the damping and the coil."""
    s = 1j * np.asarray(omega)
    if not plant.damping:
        return (
            plant.newtons_per_volt
            * np.exp(-s * delay)
            / (plant.mass * s * s * (plant.coil_time_constant * s + 1))
        )
    return (
        plant.K
        * np.exp(-s * delay)
        / (s * (plant.tau * s + 1) * (plant.coil_time_constant * s + 1))
    )


def pid_response(gains: Mapping[str, float], omega: ArrayLike) -> Any:
    s = 1j * np.asarray(omega)
    return gains.get("kp", 0.0) + gains.get("ki", 0.0) / s + gains.get("kd", 0.0) * s


def describing_function(
    gains: Mapping[str, float], amplitude: Any, omega: Any, slope: complex | None = None
) -> Any:
    """`slope` is the differentiator's gain, if that is not jω."""
    derivative = 1j * omega if slope is None else slope
    return (2 / np.pi) * (
        ALPHA1 * gains["k1"] / amplitude ** (2 / 3)
        + ALPHA2 * gains["k2"] * derivative / np.sqrt(np.abs(derivative) * amplitude + 1e-300)
        + 2 * gains["k3"] / (1j * amplitude * omega)
    )


def pid_amplitude(
    plant: Plant, gains: Mapping[str, float], omega: ArrayLike, disturbance: float = 1.0
) -> Any:
    """The error's amplitude in metres under `kp`, `ki` and `kd`. As in the paper, without coil lag and delay."""
    reduced = plant.model_copy(update={"coil_time_constant": 0.0})
    return disturbance / np.abs(1 / plant_response(reduced, omega) + pid_response(gains, omega))


def chosm_amplitudes(
    plant: Plant, gains: Mapping[str, float], omega: float, disturbance: float = 1.0
) -> list[float]:
    """Every amplitude A, in metres and rising, with A |1/W + N(A, ω)| = E under `k1`, `k2` and `k3`.

    Below ω = 4 k3/(π E) there are two or none. None means that the disturbance is rejected.
    """
    inverse = 1 / plant_response(plant, omega)
    return roots(
        lambda a: a * np.abs(inverse + describing_function(gains, a, omega)) - disturbance,
        AMPLITUDES,
    )


PREDICTABLE = ("chosm", "pid", "open_loop")


def amplitudes(
    controller: str, plant: Plant, gains: Mapping[str, float], omega: float, disturbance: float
) -> list[float]:
    if controller == "chosm":
        return chosm_amplitudes(plant, gains, omega, disturbance)
    return [float(pid_amplitude(plant, gains, omega, disturbance))]
