"""The frequency responses of the linear kernels, exactly as the tick computes them.

With T = 1/rate, each is written in q = z - 1 = exp(s T) - 1, which keeps its digits where the
frequency is far below the rate.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtctl.kernels.filters.options import LinearOptions, discretise_siso
from rtctl.kernels.filters.realisation import connect_in_series
from rtctl.numerics.arrays import Spectrum, Values

TransferFunction = Callable[[ArrayLike], Spectrum]  # of s
Gain = float | Values  # a column of values gives a row of responses for each

# A discrete pole this near to z = 0 neither resonates nor grows, and its logarithm may not exist.
_NEGLIGIBLE_POLE = 0.1


class LinearController(NamedTuple):
    """C(s), from the position's error to minus the output."""

    response: TransferFunction
    poles: tuple[complex, ...] = ()  # in s. Those that neither resonate nor grow may be left out

    def then(self, other: "LinearController") -> "LinearController":
        """Returns the two in series."""
        return LinearController(
            lambda s: self.response(s) * other.response(s), self.poles + other.poles
        )


def lowpass_derivative(cutoff: Gain, rate: float) -> TransferFunction:
    """Returns the differentiator `lowpass`: a backward difference through a first-order lag."""
    x = cutoff / rate
    pole = 1 / (1 + x * (1 + x * (0.5 + x / 6)))  # exp(-x), as `lag_weight` approximates it

    def response(s: ArrayLike) -> Spectrum:
        q = np.expm1(np.asarray(s) / rate)
        return np.asarray(rate * (1 - pole) * q / (q + (1 - pole)))

    return response


def pid_controller(
    gains: Mapping[str, Gain], rate: float, derivative: TransferFunction
) -> LinearController:
    """Returns kp + ki T/(z - 1) + kd `derivative`. A gain that is absent is 0."""
    kp = gains.get("kp", 0.0)
    ki = gains.get("ki", 0.0)
    kd = gains.get("kd", 0.0)

    def response(s: ArrayLike) -> Spectrum:
        integral = 1 / (rate * np.expm1(np.asarray(s) / rate))
        return np.asarray(kp + ki * integral + kd * derivative(s))

    return LinearController(response)


def series_controller(systems: Iterable[LinearOptions], rate: float) -> LinearController:
    """Returns an experiment's filters, transfer functions and state-space systems in series.

    The kernel steps x += F x + G u and y = C x + D u, so the response is C (q I - F)⁻¹ G + D.
    """
    F, G, C, D = connect_in_series(
        discretise_siso(system, 1 / rate) for system in systems
    ).balanced()

    def response(s: ArrayLike) -> Spectrum:
        q = np.expm1(np.asarray(s) / rate)[..., None, None]
        resolvent = q * np.eye(len(F)) - F
        states = np.linalg.solve(resolvent, np.broadcast_to(G, (*resolvent.shape[:-1], 1)))
        return np.asarray((C @ states + D)[..., 0, 0])

    poles_in_z = 1 + np.linalg.eigvals(F).astype(complex)
    poles_in_s = rate * np.log(poles_in_z[np.abs(poles_in_z) > _NEGLIGIBLE_POLE])
    return LinearController(response, tuple(poles_in_s.tolist()))
