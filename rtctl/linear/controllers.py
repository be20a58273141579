"""The frequency responses of the linear kernels, as the tick computes them. Each is a function of s."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rtctl.kernels.filters.options import LinearOptions, siso
from rtctl.kernels.filters.realisation import chain

Response = Callable[[Any], Any]


class Law(NamedTuple):
    """From the error to minus the output."""

    response: Response
    poles: tuple[complex, ...] = ()  # in s. Those that neither ring nor grow may be left out

    def then(self, other: "Law") -> "Law":
        return Law(lambda s: self.response(s) * other.response(s), self.poles + other.poles)


def lowpass_derivative(cutoff: float, rate: float) -> Response:
    """The differentiator `lowpass`."""
    x = cutoff / rate
    kept = 1 / (1 + x * (1 + x * (0.5 + x / 6)))  # as `lag_weight` has it
    return lambda s: -np.expm1(-s / rate) * rate * (1 - kept) / (1 - kept * np.exp(-s / rate))


def pid_law(gains: Mapping[str, float], rate: float, derivative: Response) -> Law:
    kp, ki, kd = (gains.get(name, 0.0) for name in ("kp", "ki", "kd"))
    return Law(lambda s: kp + ki / (rate * np.expm1(s / rate)) + kd * derivative(s))


def linear_law(systems: Iterable[LinearOptions], rate: float) -> Law:
    """Filters, transfer functions and state-space systems, one after the other."""
    F, G, C, D = chain(siso(each, 1 / rate) for each in systems).balanced()

    def response(s: Any) -> Any:
        steps = np.expm1(np.asarray(s) / rate)[..., None, None] * np.eye(len(F))
        return (C @ np.linalg.solve(steps - F, np.broadcast_to(G, (*steps.shape[:-1], 1))) + D)[
            ..., 0, 0
        ]

    moduli = 1 + np.linalg.eigvals(F).astype(complex)
    return Law(response, tuple((rate * np.log(moduli[np.abs(moduli) > 0.1])).tolist()))
