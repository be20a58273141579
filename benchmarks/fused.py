"""A lower bound on a tick's time: the chirp's closed loop, fused by hand into one numba function.

It has no guard, phase or indirect call. x0, x1 and x2 are the implicit RED's estimates of the
position and its first two derivatives.
"""

import control
import numba
import numpy as np

import rtctl
from rtctl.contract import sign, signed_cbrt, signed_sqrt
from rtctl.contract.sample import Phase
from tests.reference_loop import K1, K2, K3, T, continuous_plant

_PLANT = control.c2d(continuous_plant(), T)
A = np.array(_PLANT.A)
B = np.array(_PLANT.B[:, 0])
D = 1.1 * 8**3 * T**3  # the largest innovation for which RED, with r = 8, stays in sliding mode


def inputs_of(result: rtctl.Result) -> tuple[np.ndarray, np.ndarray]:
    """Returns the disturbance and the sensor's noise of a simulated experiment."""
    signals = result.signals
    in_experiment = signals["phase"] == Phase.EXPERIMENT
    noise = signals["position"] - signals["true_position"]
    return signals["disturbance"][in_experiment], noise[in_experiment]


@numba.njit(error_model="numpy")
def respond(disturbance, noise):
    """Returns the error, the velocity and the control, with shape (ticks, 3)."""
    log = np.empty((len(noise), 3))
    position = speed = coil = delayed_output = x0 = x1 = x2 = integral = 0.0
    for k in range(len(noise)):
        error = position + noise[k]

        innovation = error - x0 - T * x1 - T * T * x2
        if abs(innovation) <= D:
            x2 += innovation / T**2
            x1 += T * x2
            x0 = error
        else:
            direction = np.copysign(1.0, innovation)
            root = signed_cbrt(abs(innovation) * (1 / D)) - 1
            x2 += D / T**2 * direction
            x1 += T * x2 + 3 * D / T * direction * root
            x0 += T * x1 + 3 * D * direction * root * root
        velocity = x1 + T / 2 * x2

        command = -K1 * signed_cbrt(error) - K2 * signed_sqrt(velocity) - integral
        integral += K3 * T * sign(error)

        position += A[0, 1] * speed + A[0, 2] * coil + B[0] * delayed_output
        speed = A[1, 1] * speed + A[1, 2] * coil + B[1] * delayed_output
        coil = A[2, 2] * coil + B[2] * delayed_output
        delayed_output = command + disturbance[k]

        log[k, 0] = error
        log[k, 1] = velocity
        log[k, 2] = command
    return log
