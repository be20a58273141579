"""A PID's loop on a true plant, and the best one that there is. None of this uses rtctl's own analysis."""

import math

import numpy as np
from scipy import signal
from scipy.optimize import differential_evolution

RATE = 5000


def _hertz(text) -> float:
    number, unit = str(text).split()
    return float(number) / {"Hz": 1, "rad/s": math.tau}[unit]


class TrueLoop:
    """`plant` is in SI units, with forces in the unit of the output, and `delay` in whole samples."""

    def __init__(self, mass, damping, stiffness, lag, delay, modes) -> None:
        self.values = mass, damping, stiffness, lag, delay, modes
        near = [w / math.tau * np.exp(np.linspace(-0.15, 0.15, 120)) for w, _, _ in modes]
        near += [
            math.sqrt(stiffness / mass) / math.tau * np.exp(np.linspace(-0.3, 0.3, 100))
        ] * bool(stiffness)
        self.hertz = np.unique(np.concatenate([np.geomspace(0.003, 0.499 * RATE, 500), *near]))
        self.z = np.exp(1j * math.tau * self.hertz / RATE)

    def response(self, gain=1.0, detuned=1.0):
        mass, damping, stiffness, lag, delay, modes = self.values
        bodies = [(1, [1, damping / mass, stiffness / mass])]
        bodies += [(g, [1, 2 * ratio * w * detuned, (w * detuned) ** 2]) for w, ratio, g in modes]
        whole = 0
        for g, below in bodies:
            A, B, C, _, _ = signal.cont2discrete(
                signal.tf2ss([1], np.polymul(below, [lag, 1])), 1 / RATE
            )
            states = np.linalg.solve(
                self.z[:, None, None] * np.eye(len(A)) - A,
                np.broadcast_to(B, (len(self.z), *B.shape)),
            )
            whole = whole + g / mass * (C @ states)[:, 0, 0]
        return gain * whole / self.z**delay

    def control(self, kp, ki, kd, cutoff, sections):
        """Each section is a frequency in Hz, and the coefficients above and below, from that of s² on."""
        z, kept = self.z, np.exp(-math.tau * cutoff / RATE)
        whole = kp + ki / RATE / (z - 1) + kd * RATE * (z - 1) * (1 - kept) / (z - kept)
        for hertz, above, below in sections:
            s = (z - 1) / (z + 1) / np.tan(math.pi * hertz / RATE)
            whole = (
                whole
                * ((above[0] * s + above[1]) * s + above[2])
                / ((below[0] * s + below[1]) * s + below[2])
            )
        return whole

    def of_keys(self, keys):
        """The controller of an experiment file."""
        sections = [
            (
                _hertz(own["frequency"]),
                (1, 2 * own["depth"] * own["width"], 1),
                (1, 2 * own["width"], 1),
            )
            if own["type"] == "notch"
            else (_hertz(own["cutoff"]), (0, 0, 1), (1, 2 * own["damping_ratio"], 1))
            for own in keys["filters"]
        ]
        gains = (keys["controller"][name] for name in ("kp", "ki", "kd"))
        return self.control(*gains, _hertz(keys["differentiator"]["cutoff"]), sections)

    def peak(self, loop):
        """Of the sensitivity. Infinite if the loop is unstable."""
        distance = 1 + loop
        turned = (
            np.angle(-distance[..., 0])
            - math.pi
            + np.angle(distance[..., 1:] / distance[..., :-1]).sum(axis=-1)
        )
        return np.where(np.abs(turned) < math.pi, 1 / np.abs(distance).min(axis=-1), np.inf)

    def noise_gain(self, control, plant):
        return np.sqrt(
            np.abs(control / (1 + control * plant)) ** 2 @ np.gradient(self.hertz) / (RATE / 2)
        )

    def best_integral_gain(self, most_noise_gain: float) -> float:
        """With a peak of 2, for the modes 3 % off and the gain 5 % off."""
        mass, damping, stiffness, lag, delay, modes = self.values
        plants = np.array(
            [
                self.response(g, d)
                for g in (1, 0.95, 1.05)
                for d in ((1, 0.97, 1.03) if modes else (1,))
            ]
        )
        w = 1 / (lag + (delay + 1) / RATE)
        k = stiffness + w * (damping + w * mass)
        ranges = [
            (k * 1e-5, k),
            (k * w * 1e-7, k * w),
            (k / w * 1e-3, 2 * k / w),
            (10, 2000),
            (10, 2000),
            (0.5, 1.5),
        ]
        for frequency, _, _ in modes:
            ranges += [
                (0.8 * frequency / math.tau, 1.25 * frequency / math.tau),
                (0.01, 1),
                (0.05, 2),
            ]

        def cost(logarithms):
            kp, ki, kd, cutoff, low, ratio, *rest = np.exp(logarithms)[..., None]
            sections = [(low, (0, 0, 1), (1, 2 * ratio, 1))]
            sections += [
                (f, (1, 2 * d * b, 1), (1, 2 * b, 1))
                for f, d, b in zip(*[iter(rest)] * 3, strict=True)
            ]
            control = self.control(kp, ki, kd, cutoff, sections)
            excess = np.maximum(
                self.peak(control[:, None] * plants).max(axis=1) / 2,
                self.noise_gain(control, plants[0]) / most_noise_gain,
            )
            return 30 * np.log(excess.clip(1, 100)) - np.log(ki[:, 0])

        options = {
            "popsize": 6,
            "maxiter": 250,
            "recombination": 0.9,
            "tol": 0,
            "atol": 0.01,
            "polish": False,
        }
        runs = (
            differential_evolution(
                cost, np.log(ranges), seed=seed, vectorized=True, updating="deferred", **options
            )
            for seed in range(2)
        )
        return math.exp(-min(run.fun for run in runs))
