"""The floor: the chirp's closed loop fused by hand into one numba function, with no guard, phase or indirect call."""

import control
import numba
import numpy as np

from rtctl.contract import sign, signed_cbrt, signed_sqrt
from tests.reference_loop import K1, K2, K3, T, continuous_plant

_PLANT = control.c2d(continuous_plant(), T)
A, B = np.array(_PLANT.A), np.array(_PLANT.B[:, 0])
D = 1.1 * 8**3 * T**3


@numba.njit(error_model="numpy")
def respond(disturbance, noise):
    """Logs the error, the velocity and the control."""
    log = np.empty((len(noise), 3))
    position = speed = coil = delayed = x0 = x1 = x2 = integral = 0.0
    for k in range(len(noise)):
        y = position + noise[k]
        b = y - x0 - T * x1 - T * T * x2
        if abs(b) <= D:
            x2 += b / T**2
            x1 += T * x2
            x0 = y
        else:
            s, q = np.copysign(1.0, b), signed_cbrt(abs(b) * (1 / D)) - 1
            x2 += D / T**2 * s
            x1 += T * x2 + 3 * D / T * s * q
            x0 += T * x1 + 3 * D * s * q * q
        rate = x1 + T / 2 * x2
        v = -K1 * signed_cbrt(y) - K2 * signed_sqrt(rate) - integral
        integral += K3 * T * sign(y)
        position += A[0, 1] * speed + A[0, 2] * coil + B[0] * delayed
        speed = A[1, 1] * speed + A[1, 2] * coil + B[1] * delayed
        coil = A[2, 2] * coil + B[2] * delayed
        delayed = v + disturbance[k]
        log[k, 0], log[k, 1], log[k, 2] = y, rate, v
    return log
