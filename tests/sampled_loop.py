"""The sampled loop, built with python-control from the manual's equations."""

import control
import numpy as np

from tests.support import T

Z = control.tf([1, 0], [1], T)


def plant_of(plant):
    """For a delay of whole samples. In state space, which keeps its digits."""

    def swing(stiffness, damping, gain):  # of the position times 100/s, for states of like size
        return control.ss(
            [[0, 100], [-stiffness / 100, -damping]], [[0], [gain / 100]], [[1, 0]], 0
        )

    body = swing(plant.stiffness / plant.mass, plant.damping / plant.mass, 1)
    for mode in plant.modes:
        body += swing(mode.frequency**2, 2 * mode.damping_ratio * mode.frequency, mode.gain)
    coil = control.ss(
        control.tf(plant.newtons_per_volt / plant.mass, [plant.coil_time_constant, 1])
    )
    return control.c2d(body * coil, T) * control.ss(Z ** -round(plant.delay_samples(1 / T)))


def pid_of(kp, ki, kd, hertz):
    pole = np.exp(-2 * np.pi * hertz * T)
    return (
        kp + control.ss(ki * T / (Z - 1)) + control.ss(kd * (1 - pole) * (Z - 1) / (T * (Z - pole)))
    )


def notch_of(hertz, depth, width):
    w = 2 * np.pi * hertz
    shape = control.tf([1, 2 * depth * width * w, w * w], [1, 2 * width * w, w * w])
    return control.ss(control.c2d(shape, T, "tustin", prewarp_frequency=w))


def is_stable(loop):
    return bool(np.abs(control.feedback(loop).poles()).max() < 1)


def margins_of(loop):
    """Phase margin, crossover, the factor by which the gain may rise, and the sensitivity's
    peak.
    """
    omega = np.geomspace(0.5, 0.999 * np.pi / T, 3000)
    response = loop(np.exp(1j * omega * T))
    gains, phases, _, _, crossovers, _ = control.stability_margins(
        control.frd(response, omega), returnall=True
    )
    least = np.argmin(np.abs(phases))
    return (
        abs(phases[least]),
        crossovers[least],
        gains[gains > 1].min(),
        1 / np.abs(1 + response).min(),
    )
