"""Judges a PID on a set of plants with python-control, and finds a good one by brute force."""

from itertools import product

import control
import numpy as np

from rtctl.contract import Plant
from rtctl.kernels.filters.notch import NotchOptions as Notch
from rtctl.linear.hold_design import hold_gains
from tests.sampled_loop import Z, is_stable, notch_of, pid_of, plant_of
from tests.support import T

RATE = 1 / T
NO_FILTER = control.ss([], [], [], 1, T)
HOLD_DERIVATIVE = 100.0  # Hz: the cutoff of the hold PID's differentiator
OMEGA = np.geomspace(0.01, 0.999 * np.pi * RATE, 600)


def plant_with(*, mass=1.0, damping=20.0, stiffness=0.0, mode=None, delay=1):
    """10 N/V with a lag of 0.5 ms.

    The `mode` is its frequency in rad/s, damping ratio and gain; `delay` in samples.
    """
    modes = []
    if mode:
        frequency, ratio, gain = mode
        modes.append({"frequency": f"{frequency} rad/s", "damping_ratio": ratio, "gain": gain})
    return Plant(
        mass=mass,
        damping=damping,
        stiffness=stiffness,
        modes=modes,
        force_constant=20,
        resistance=2,
        coil_time_constant=5e-4,
        delay=f"{delay} samples",
        stroke=(0, 0.02),
    )


def lowpass_of(hertz, ratio):
    omega = 2 * np.pi * hertz
    shape = control.tf([omega**2], [1, 2 * ratio * omega, omega**2])
    return control.ss(control.c2d(shape, T, "tustin", prewarp_frequency=omega))


def hold_filter_of(cutoff, notch):
    if not cutoff:
        return NO_FILTER
    return control.ss(
        control.c2d(control.tf([notch, 0, cutoff**2], [1, 1.4 * cutoff, cutoff**2]), T, "tustin")
    )


def hold_controller_of(feedback):
    """As the hold PID's kernel computes it, from the gains that it is given."""
    gains = hold_gains(plant_with(), RATE, feedback=feedback)
    pid = pid_of(gains.kp, gains.ki, gains.kd, HOLD_DERIVATIVE)
    return hold_filter_of(gains.cutoff, gains.notch) * pid


def controller_of(pid):
    """Of a designed PID, with its filters."""
    controller = pid_of(pid.kp, pid.ki, pid.kd, pid.derivative_cutoff / (2 * np.pi))
    for options in pid.filter_options:
        if isinstance(options, Notch):
            controller *= notch_of(options.frequency / (2 * np.pi), options.depth, options.width)
        else:
            ratio = options.damping_ratio or 0.5**0.5
            controller *= lowpass_of(options.cutoff / (2 * np.pi), ratio)
    return controller


class Loops:
    """Sampled plants, with their responses on a grid that is fine at each resonance."""

    def __init__(self, plants):
        self.plants = [plant_of(plant) for plant in plants]
        poles = RATE * np.log(
            [pole for plant in self.plants for pole in plant.poles() if pole.imag > 1e-4]
        )
        grids = [
            pole.imag + pole.real * np.linspace(-6, 6, 49) for pole in np.unique(poles.round(3))
        ]
        omega = np.unique(np.concatenate([OMEGA, *grids]))
        self.omega = omega[(omega >= OMEGA[0]) & (omega <= OMEGA[-1])]
        self.responses = np.array([self.response_of(plant) for plant in self.plants])

    def response_of(self, system):
        """C (zI - A)⁻¹ B + D at all frequencies at once, which python-control does one by one."""
        system = control.ss(system)
        resolvent = np.exp(1j * self.omega * T)[:, None, None] * np.eye(system.nstates) - system.A
        return (system.C @ np.linalg.solve(resolvent, system.B[None]) + system.D)[:, 0, 0]

    def are_stable(self, controller):
        return all(is_stable(controller * plant) for plant in self.plants)

    def sensitivity_peak(self, controller):
        """The highest on any plant. Infinite if a closed loop has an unstable pole."""
        if not self.are_stable(controller):
            return np.inf
        return 1 / np.abs(1 + self.response_of(controller) * self.responses).min()

    def noise_gain(self, control_response):
        """The output's rms for unit white noise on the first plant's position."""
        power = np.abs(control_response / (1 + control_response * self.responses[0])) ** 2
        return np.sqrt(np.trapezoid(power, self.omega) / (np.pi * RATE))

    def admissible(self, kps, kis, kds, hertz, filters, peak, accepts=None):
        """Yields the stable (kp, ki, kd) of a grid that keep the sensitivity's `peak`, the largest
        ki first.

        `accepts` may refuse a controller by its frequency response.
        """
        integral = self.response_of(T / (Z - 1))
        derivative = self.response_of(pid_of(0, 0, 1, hertz))
        shapes = [self.response_of(system) for system in filters]
        for ki, kp, kd in product(sorted(kis, reverse=True), kps, kds):
            pid = kp + ki * integral + kd * derivative
            for system, shape in zip(filters, shapes, strict=True):
                response = pid * shape
                if any(np.abs(1 + response * plant).min() < 1 / peak for plant in self.responses):
                    continue
                if accepts and not accepts(response):
                    continue
                if self.are_stable(system * pid_of(kp, ki, kd, hertz)):
                    yield kp, ki, kd
