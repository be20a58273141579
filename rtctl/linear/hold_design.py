"""Chooses the hold PID's feedback from an axis's model. None of this runs in a tick."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from rtctl.contract import Plant

VELOCITY_LAG = 1 / (2 * math.pi * 100)  # s
FILTER_DAMPING = 0.7
_FASTEST = 25.0  # rad/s: stiff enough for a 20 % error in the weight, soft enough for a rough model
_SLOWEST = 4.0  # rad/s: it still settles within an approach
_KICK = 0.5  # of the strongest output
_PEAK = 2.0  # of the sensitivity, on every plant that is this far off the model:
_OFF = (0.75, 1 / 0.75)  # its mass, and its spring
_DETUNED = (0.75, 0.87, 1.0, 1.15, 1 / 0.75)  # its modes' frequencies
_LESS_DAMPED = 0.7
_LEAST_DAMPING = 0.002  # as a ratio: no resonance has none


class Feedback(NamedTuple):
    """kp + ki/s + kd s, through (notch s² + cutoff²)/(s² + 2 FILTER_DAMPING cutoff s + cutoff²), if there is one."""

    kp: float
    ki: float
    kd: float
    cutoff: float = 0.0
    notch: float = 0.0


def loop_lags(plant: Plant, rate: float) -> float:
    return plant.coil_time_constant + (plant.delay_samples(rate) + 0.5) / rate + VELOCITY_LAG


def inertia_of(plant: Plant) -> float:
    """In volts per m/s². The two forms differ in their last bit, which a seeded run must keep."""
    return plant.tau / plant.K if plant.damping else plant.mass / plant.newtons_per_volt


def feedback_for(plant: Plant, rate: float, step: float, strongest: float) -> Feedback:
    """Well below the loop's lags, and so that one `step` of the sensor does not use up the `strongest` output."""
    quiet = (
        (_KICK * strongest * VELOCITY_LAG / step + 1 / plant.K) / (3 * inertia_of(plant))
        if step
        else math.inf
    )
    w = min(_FASTEST, 0.1 / loop_lags(plant, rate), max(quiet, _SLOWEST))
    return _stiffest_robust(plant, rate, w) if plant.stiffness or plant.modes else _placed(plant, w)


def softening(
    plant: Plant, rate: float, step: float, strongest: float, given: Feedback | None = None
) -> float:
    """How many times further the axis yields to a load than it would with no modes, and no `given` feedback."""
    free = feedback_for(plant.changed({"modes": ()}), rate, step, strongest)
    held = (given or feedback_for(plant, rate, step, strongest)).kp + plant.spring
    return (free.kp + plant.spring) / held if held else math.inf


def _placed(plant: Plant, w: float) -> Feedback:
    """Puts the poles of the mass and the damping at (s + w)² (s + p)."""
    inertia, p = inertia_of(plant), max(w, 1 / plant.tau - 2 * w)
    kd = max(0.0, inertia * (2 * w + p) - 1 / plant.K)
    return Feedback(kp=inertia * (w * w + 2 * w * p), ki=inertia * w * w * p, kd=kd)


@lru_cache(maxsize=64)
def _stiffest_robust(plant: Plant, rate: float, w: float) -> Feedback:
    """The largest integral gain that keeps the sensitivity low; or, if none does, what keeps it lowest."""
    near = product(_OFF, _OFF if plant.stiffness else (1.0,), _DETUNED if plant.modes else (1.0,))
    loops, peaks = HoldLoops([_varied(plant, *factors) for factors in near], rate), {}
    for feedback in sorted(_candidates(plant, w), key=lambda each: -each.ki):
        peaks[feedback] = loops.peak(feedback)
        if peaks[feedback] <= _PEAK:
            return feedback
    return min(reversed(peaks), key=peaks.__getitem__)


def _candidates(plant: Plant, w: float) -> Iterator[Feedback]:
    """Of those with one integral gain, the plainest comes first."""
    filters = [(0.0, 0.0)]
    if plant.modes:  # a notch beside a mode, or a low-pass, may also turn its phase so that the feedback damps it
        lowest = min(mode.frequency for mode in plant.modes)
        filters += [(share * lowest, 1.0) for share in (1.0, 0.7, 1.4)]
        filters += [(share * lowest, 0.0) for share in (1.0, 0.6, 0.35, 0.2)]
    if plant.stiffness:
        filters += [(share * _resonances(plant)[-1][0], 0.0) for share in (0.5, 0.15)]
    pids = [_placed(plant, w * 0.8**n) for n in range(16)]
    if plant.stiffness:
        # Against a spring, an error decays at about ki/spring. One that rings beyond the lags bears nothing else.
        pids = [*pids[::2], Feedback(0.0, 0.0, 0.0)]
        pids = [
            pid._replace(ki=pid.ki + plant.spring * w * 0.6**n)
            for pid in pids
            for n in range(1, 11)
        ]
    for pid, (cutoff, notch) in product(pids, filters):
        yield pid._replace(cutoff=cutoff, notch=notch)


def _resonances(plant: Plant) -> list[tuple[float, float]]:
    """The frequency and the damping ratio of each mode, and last of the spring."""
    found = [(mode.frequency, mode.damping_ratio) for mode in plant.modes]
    if plant.stiffness:
        frequency = math.sqrt(plant.stiffness / plant.mass)
        found.append((frequency, plant.damping / (2 * plant.mass * frequency)))
    return [(frequency, max(ratio, _LEAST_DAMPING)) for frequency, ratio in found]


class HoldLoops:
    """The frequency responses of several plants, a row each, on grids that are fine at their resonances."""

    def __init__(self, plants: Iterable[Plant], rate: float) -> None:
        s, self._plants = np.array([_response(plant, rate) for plant in plants]).transpose(1, 0, 2)
        # As the kernel computes them.
        before, pole = np.exp(-s / rate), math.exp(-1 / (rate * VELOCITY_LAG))
        self._integral = before / (rate * (1 - before))
        self._derivative = rate * (1 - before) * (1 - pole) / (1 - pole * before)
        self._tustin = 2 * rate * np.tanh(s / (2 * rate))

    def peak(self, feedback: Feedback) -> float:
        """Of the sensitivity. Infinite if a loop is unstable."""
        loops = self._plants * (
            feedback.kp + feedback.ki * self._integral + feedback.kd * self._derivative
        )
        if feedback.cutoff:
            s = self._tustin / feedback.cutoff
            loops *= (feedback.notch * s * s + 1) / (s * (s + 2 * FILTER_DAMPING) + 1)
        distance = 1 + loops
        # Nyquist: the angle begins between -270° and -90°, with the integrators, and must end at 0.
        turned = (
            np.angle(-distance[:, 0])
            - math.pi
            + np.angle(distance[:, 1:] * distance[:, :-1].conj()).sum(axis=1)
        )
        return float(1 / np.abs(distance).min()) if (np.abs(turned) < math.pi).all() else math.inf


def _varied(plant: Plant, mass: float, spring: float, frequency: float) -> Plant:
    modes = [
        mode.model_copy(
            update={
                "frequency": frequency * mode.frequency,
                "damping_ratio": _LESS_DAMPED * mode.damping_ratio,
            }
        )
        for mode in plant.modes
    ]
    changes = {
        "mass": mass * plant.mass,
        "stiffness": spring * plant.stiffness,
        "damping": _LESS_DAMPED * plant.damping,
    }
    return plant.model_copy(update=changes | {"modes": modes})


def _response(plant: Plant, rate: float) -> tuple[Any, Any]:
    """Values of s, and the position per volt there."""
    resonances = _resonances(plant)
    around = np.linspace(-1, 1, 41)
    grids = [
        frequency * np.exp(ratio * np.sinh(around * math.asinh(0.5 / ratio)))
        for frequency, ratio in resonances
    ]
    s = 1j * np.sort(
        np.concatenate(
            [np.geomspace(1e-3, max(3 * rate, 2 * max(resonances, default=(0.0,))[0]), 250), *grids]
        )
    )
    shapes = [
        1 / (s * (s + 2 * ratio * frequency) + frequency**2) for frequency, ratio in resonances
    ]
    body = shapes[-1] if plant.stiffness else 1 / (s * (s + 1 / plant.tau))
    body = body + sum(mode.gain * shape for mode, shape in zip(plant.modes, shapes, strict=False))
    held = np.exp(-s * plant.delay_samples(rate) / rate) * (1 - np.exp(-s / rate)) * rate / s
    return s, body * held / (inertia_of(plant) * (plant.coil_time_constant * s + 1))
