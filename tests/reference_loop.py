"""The paper's closed loop in python-control, written from the equations and sharing no code with
rtctl.
"""

import control
import numpy as np

T = 2e-4
MASS, DAMPING, PSI, R, MU = 0.538, 80.49, 17.16, 5.23, 1.2e-3
K1, K2, K3 = 2.7 * 0.4 ** (2 / 3), 5.345 * 0.4**0.5, 1.1 * 0.4


def continuous_plant():
    """From volts, less the weight, to metres. The states are position, speed and coil."""
    A = [[0, 1, 0], [0, -DAMPING / MASS, PSI / R / MASS], [0, 0, -1 / MU]]
    return control.ss(A, [[0], [0], [1 / MU]], [[1, 0, 0]], 0)


def chosm_loop(r=8.0):
    """CHOSM with the implicit RED and one sample of delay.

    Inputs: disturbance and noise. Output: the error.
    """
    plant = control.c2d(continuous_plant(), T)
    A, B = plant.A, plant.B[:, 0]
    D = 1.1 * r**3 * T**3

    def update(t, x, u, params):
        y, _, _, delayed, x0, x1, x2, integral = x
        y += u[1]
        b = y - x0 - T * x1 - T * T * x2
        if abs(b) <= D:
            x2 += b / T**2
            x1 += T * x2
            x0 = y
        else:
            s, q = np.sign(b), np.cbrt(abs(b) / D) - 1
            x2 += D * s / T**2
            x1 += T * x2 + 3 * D * q * s / T
            x0 += T * x1 + 3 * D * q * q * s
        rate = x1 + T * x2 / 2
        v = -K1 * np.cbrt(y) - K2 * np.sign(rate) * np.sqrt(abs(rate)) - integral
        return [*(A @ x[:3] + B * delayed), v + u[0], x0, x1, x2, integral + K3 * np.sign(y) * T]

    return control.nlsys(
        update, lambda t, x, u, params: x[0] + u[1], inputs=2, outputs=1, states=8, dt=T
    )


def respond(disturbance, noise):
    time = np.arange(len(disturbance)) * T
    return np.ravel(control.input_output_response(chosm_loop(), time, [disturbance, noise]).outputs)
