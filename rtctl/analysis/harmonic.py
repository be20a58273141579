"""The paper's prediction of the error that a sine disturbance leaves.

With W the plant, C the controller and E the disturbance's amplitude, the error's amplitude A solves

    A |1/W(jω) + C| = E.

For a PID, C is its frequency response. For CHOSM it is the describing function N(A, ω), which makes
this a harmonic balance. As in the paper, time is continuous and the derivative is ideal.
`design/harmonic_balance.py` solves the same equation for the whole sampled loop.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import beta

from rtctl.contract import Plant
from rtctl.linear.plant_model import PlantModel
from rtctl.numerics.arrays import Spectrum, Values

# The integrals of sin^(4/3) and sin^(3/2) over half a period: 1.8215 and 1.7480.
ALPHA1 = float(beta(7 / 6, 0.5))
ALPHA2 = float(beta(5 / 4, 0.5))

AMPLITUDES = np.geomspace(1e-13, 1e5, 1500)  # m: the grid on which roots are looked for
PREDICTABLE = ("chosm", "pid", "open_loop")  # the controllers that have a prediction

_TINY = 1e-300


def roots(function: Callable[[Values], ArrayLike], grid: Values) -> list[float]:
    """Returns a root for each change of sign between two neighbours on the grid."""
    signs = np.sign(function(grid))
    brackets = np.flatnonzero((signs[:-1] * signs[1:] < 0) | (signs[:-1] == 0))
    return [
        float(brentq(function, grid[index], grid[index + 1], xtol=_TINY, rtol=1e-12))
        for index in brackets
    ]


def paper_model(plant: Plant) -> PlantModel:
    """Returns the paper's plant, K/(s (τ s + 1) (μ s + 1)): only the mass, damping and coil."""
    return PlantModel(
        mass=plant.mass,
        damping=plant.damping,
        coil_time_constant=plant.coil_time_constant,
        force_per_input=plant.newtons_per_volt,
    )


def plant_response(plant: Plant, omega: ArrayLike, delay: float = 0.0) -> Spectrum:
    """Returns W(jω) of the paper's plant, in m/V, behind a `delay` in seconds."""
    return replace(paper_model(plant), delay=delay).response(omega)


def describing_function(
    gains: Mapping[str, float],
    amplitude: float | Values,
    omega: float | Values,
    differentiator: complex | None = None,
) -> Spectrum:
    """Returns N(A, ω) of CHOSM: the first harmonic of its control, over that of the error.

    `differentiator` is that kernel's gain at this frequency, if it is not the ideal jω.
    """
    derivative = 1j * omega if differentiator is None else differentiator
    proportional = ALPHA1 * gains["k1"] / amplitude ** (2 / 3)
    damping = ALPHA2 * gains["k2"] * derivative / np.sqrt(np.abs(derivative) * amplitude + _TINY)
    integral = 2 * gains["k3"] / (1j * amplitude * omega)
    return np.asarray((2 / np.pi) * (proportional + damping + integral))


def pid_amplitude(
    plant: Plant, gains: Mapping[str, float], omega: ArrayLike, disturbance: float = 1.0
) -> float | Values:
    """Returns the error's amplitude in metres under the gains `kp`, `ki` and `kd`.

    As in the paper, the coil's lag and the delay are left out. A spring and modes count.
    """
    return _pid_amplitude(_undelayed_model(plant), gains, omega, disturbance)


def chosm_amplitudes(
    plant: Plant, gains: Mapping[str, float], omega: float, disturbance: float = 1.0
) -> list[float]:
    """Returns every amplitude that balances under `k1`, `k2` and `k3`, in metres and rising.

    Below ω = 4 k3/(π E) there are two or none. None means that the disturbance is rejected.
    As in the paper, the delay is left out. A spring and modes count.
    """
    return _chosm_amplitudes(_undelayed_model(plant), gains, omega, disturbance)


def paper_amplitudes(
    controller: str, plant: Plant, gains: Mapping[str, float], omega: float, disturbance: float
) -> list[float]:
    """Returns the amplitudes on the paper's plant, for a controller among `PREDICTABLE`."""
    if controller == "chosm":
        return _chosm_amplitudes(paper_model(plant), gains, omega, disturbance)
    return [float(_pid_amplitude(paper_model(plant), gains, omega, disturbance))]


def _undelayed_model(plant: Plant) -> PlantModel:
    return PlantModel.of(
        plant.with_changes({"delay": 0.0}), rate=1.0
    )  # with no delay, any rate serves


def _pid_amplitude(
    model: PlantModel, gains: Mapping[str, float], omega: ArrayLike, disturbance: float
) -> float | Values:
    s = 1j * np.asarray(omega)
    controller = gains.get("kp", 0.0) + gains.get("ki", 0.0) / s + gains.get("kd", 0.0) * s
    plant = replace(model, coil_time_constant=0.0).response(omega)
    amplitude: float | Values = disturbance / np.abs(1 / plant + controller)
    return amplitude


def _chosm_amplitudes(
    model: PlantModel, gains: Mapping[str, float], omega: float, disturbance: float
) -> list[float]:
    inverse_plant = 1 / model.response(omega)

    def imbalance(amplitude: Values) -> Values:
        controller = describing_function(gains, amplitude, omega)
        return np.asarray(amplitude * np.abs(inverse_plant + controller) - disturbance)

    return roots(imbalance, AMPLITUDES)
