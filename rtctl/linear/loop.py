"""An axis's whole sampled loop in the frequency domain, and its margins. Friction and saturation are left out.

Every response is a function of s, and is that of the sampled system at z = exp(s/rate).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Plant
from rtctl.linear.controllers import Law

# Nyquist's contour runs this far, in 1/s, to the right of the axis, and so passes integrators and undamped modes.
SHIFT = 1e-4
_PER_DECADE = 150
_ALIASES = 8  # on each side. They fall off with the third power


def body_response(plant: Plant, s: Any, *, modes: bool = True) -> Any:
    """The position for each unit of output that has already become force."""
    shapes = (
        mode.gain / (s * (s + 2 * mode.damping_ratio * mode.frequency) + mode.frequency**2)
        for mode in (plant.modes if modes else ())
    )
    rigid = 1 / (s * (plant.mass * s + plant.damping) + plant.stiffness)
    return plant.newtons_per_volt * (rigid + sum(shapes) / plant.mass)


def drive_response(plant: Plant, rate: float, s: Any) -> Any:
    """The output's hold, the delay and the coil's lag."""
    held = -np.expm1(-s / rate) * rate / s
    return held * np.exp(-s * plant.delay_samples(rate) / rate) / (plant.coil_time_constant * s + 1)


def sampled_response(plant: Plant, rate: float, s: Any) -> Any:
    """From the output of one tick to the positions that later ticks read."""
    aliases = np.add.outer(s, 2j * np.pi * rate * np.arange(-_ALIASES, _ALIASES + 1))
    return np.sum(body_response(plant, aliases) * drive_response(plant, rate, aliases), axis=-1)


class Margins(NamedTuple):
    stable: bool
    phase_margin: (
        float | None
    )  # degrees, at the crossover that has least. Negative if unstable; None with no crossover
    crossover: float | None  # rad/s
    gain_margin: float | None  # the factor by which the gain may rise. None if unstable
    sensitivity_peak: float | None  # of 1/|1 + L|. None if unstable


def margins_of(
    omega: NDArray[np.float64], loop: NDArray[np.complex128], *, stable: bool
) -> Margins:
    """Of a loop's response, computed or measured, at rising frequencies that are close enough to follow its phase."""
    level, turn = np.log(np.abs(loop) + 1e-300), np.unwrap(np.angle(-loop))
    crossovers, phases = _where_zero(level, omega, turn)
    phases = np.degrees(np.abs(np.angle(np.exp(1j * phases))))
    least = int(np.argmin(phases)) if len(phases) else None
    phase, crossover = (
        (None, None) if least is None else (float(phases[least]), float(crossovers[least]))
    )
    if not stable:
        return Margins(False, phase and -phase, crossover, None, None)
    (levels,) = _where_zero(np.sin(turn / 2), level)
    if abs(math.sin(turn[-1] / 2)) < 1e-6:  # at the Nyquist frequency it ends on the real axis
        levels = np.append(levels, level[-1])
    gain = math.exp(-levels[levels < 0].max()) if (levels < 0).any() and loop.any() else math.inf
    return Margins(True, phase, crossover, gain, float(1 / np.abs(1 + loop).min()))


def half_turns(loop: NDArray[np.complex128]) -> Any:
    """Of 1 + L, from rest to the Nyquist frequency. A stable loop makes one for each unstable pole that L has."""
    return np.round(
        np.angle((1 + loop[..., 1:]) * (1 + loop[..., :-1]).conj()).sum(axis=-1) / math.pi
    )


def count_unstable(poles: tuple[complex, ...]) -> int:
    return sum(pole.real > SHIFT for pole in poles)


def _where_zero(
    values: NDArray[np.float64], *others: NDArray[np.float64]
) -> list[NDArray[np.float64]]:
    """The others, interpolated to each change of sign."""
    at = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))
    share = values[at] / (values[at] - values[at + 1])
    return [other[at] + share * (other[at + 1] - other[at]) for other in others]


class Loop:
    """A plant, worked out once from rest to the Nyquist frequency, to be closed by any number of laws.

    `poles` are those of the laws that ring, around which the frequencies must lie close.
    """

    def __init__(self, plant: Plant, rate: float, poles: tuple[complex, ...] = ()) -> None:
        self.omega = frequencies(rate, plant.delay_samples(rate), poles + _poles_of(plant))
        self.plant = sampled_response(plant, rate, self.s)
        self.unstable_poles = 0  # of the plant

    @classmethod
    def of_response(
        cls, omega: NDArray[np.float64], plant: NDArray[np.complex128], unstable_poles: int
    ) -> "Loop":
        """For any plant, whose response is given at SHIFT + jω."""
        loop = cls.__new__(cls)
        loop.omega = omega
        loop.plant = plant
        loop.unstable_poles = unstable_poles
        return loop

    @property
    def s(self) -> NDArray[np.complex128]:
        return np.asarray(SHIFT + 1j * self.omega)

    def margins(self, law: Law) -> Margins:
        loop = self.plant * law.response(self.s)
        return margins_of(self.omega, loop, stable=self.is_stable(loop, law))

    def is_stable(self, loop: NDArray[np.complex128], law: Law) -> bool:
        """By Nyquist's criterion. `loop` is the plant's response times the law's."""
        return bool(half_turns(loop) == self.unstable_poles + count_unstable(law.poles))

    def compliance(self, law: Law) -> NDArray[np.float64]:
        """The error for each unit of a sine that is added to the output, at each of `omega`."""
        return np.asarray(np.abs(self.plant / (1 + self.plant * law.response(self.s))))

    def noise_gain(self, law: Law) -> float:
        """The output's rms for each unit of white noise on the position."""
        control = law.response(self.s)
        power = np.abs(control / (1 + self.plant * control)) ** 2
        return math.sqrt(
            np.sum((power[1:] + power[:-1]) / 2 * np.diff(self.omega)) / self.omega[-1]
        )


def margins(plant: Plant, rate: float, law: Law) -> Margins:
    return Loop(plant, rate, law.poles).margins(law)


def _poles_of(plant: Plant) -> tuple[complex, ...]:
    bodies = [[plant.mass, plant.damping, plant.stiffness]]
    bodies += [
        [1, 2 * mode.damping_ratio * mode.frequency, mode.frequency**2] for mode in plant.modes
    ]
    return tuple(root for body in bodies for root in np.roots(body))


def frequencies(rate: float, delay: float, poles: tuple[complex, ...]) -> NDArray[np.float64]:
    """From rest to the Nyquist frequency, close enough to follow the phase of those poles and a `delay` in samples."""
    nyquist, slowest = math.pi * rate, SHIFT / 10
    grids = [
        np.geomspace(slowest, nyquist, round(_PER_DECADE * math.log10(nyquist / slowest))),
        np.linspace(0, nyquist, 16 * (round(delay) + 4)),
    ]
    for pole in poles:
        if pole.imag > (width := abs(pole.real - SHIFT) + SHIFT):
            reach = math.asinh(0.5 * pole.imag / width)
            around = pole.imag + width * np.sinh(
                np.linspace(-reach, reach, 40 * math.ceil(reach) + 1)
            )
            grids.append(
                np.abs((around + nyquist) % (2 * nyquist) - nyquist)
            )  # where its alias lies
    return np.unique(np.concatenate(grids))
