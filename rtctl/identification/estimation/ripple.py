"""Finds a force that repeats with the position, such as cogging, or in time, such as another machine's hum.

An instrument does not remove all of a ripple's effect. The excitation moves the axis along the ripple, so part of the
force follows the excitation, and would pass for damping. It is therefore estimated as a sum of a sin(κx) + b cos(κx),
one wavenumber κ at a time, from the peaks of the prediction error's spectrum over the position x. A tone in time biases
nothing, but the fit is more exact without it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from rtctl.analysis.measurement import Measured
from rtctl.identification.estimation import simulation
from rtctl.identification.estimation.candidate import Candidate
from rtctl.identification.estimation.motion import Motion
from rtctl.numerics.arrays import Values

# These are empirical.
_MOST_HARMONICS = 6
_FEWEST_CYCLES = 8  # in the record: a slower force is a drift, or a spring
_WORTH = 0.05  # of the error's power, that a harmonic must explain
_INJECTED = 0.004  # of the excitation's power: a tone with more is one of its own
_PADDING = 4


def ripple_force(
    motion: Motion, candidate: Candidate, excitation: Values, window: Values
) -> Values | None:
    """The force during each sample, or None if there is no ripple. `window` weighs the errors."""
    search = _Search(motion, candidate, window)
    coordinates: list[Values] = [np.arange(0.5, len(window), dtype=np.float64)]
    if motion.measures is not Measured.ACCELERATION:
        coordinates.append(
            motion.positions + np.gradient(motion.positions) / 2
        )  # in the middle of each sample
    injected = excitation - excitation.mean()
    forces: list[Values] = []
    left = search.errors
    for _ in range(_MOST_HARMONICS):
        fits = [search.strongest_harmonic(coordinate, left) for coordinate in coordinates]
        power, pair = min(fits, key=lambda fit: fit[0])
        if not power < (1 - _WORTH) * (left @ left):
            break
        if np.sum(_left_by(np.column_stack(pair), injected) ** 2) < (1 - _INJECTED) * (
            injected @ injected
        ):
            break
        forces += pair
        left = _left_by(search.effects(forces), search.errors)
    if not forces:
        return None
    return np.asarray(np.linalg.lstsq(search.effects(forces), search.errors)[0] @ np.array(forces))


class _Search:
    def __init__(self, motion: Motion, candidate: Candidate, window: Values) -> None:
        self._recording = replace(motion.recording, loads=None)
        self._window = window
        self._linear = candidate.changed(coulomb=0.0)
        self._unloaded = simulation.errors(self._linear, self._recording)
        self.errors = simulation.errors(candidate, self._recording) * window

    def effects(self, forces: list[Values]) -> Values:
        """By how much each force would lower the errors, a column each."""
        loaded = [
            simulation.errors(self._linear, replace(self._recording, loads=force))
            for force in forces
        ]
        return np.asarray(((self._unloaded - np.array(loaded)) * self._window).T)

    def strongest_harmonic(self, coordinate: Values, errors: Values) -> tuple[float, list[Values]]:
        """The power of the errors that it leaves, and its sine and cosine."""

        def pair(wavenumber: float) -> list[Values]:
            return [np.sin(wavenumber * coordinate), np.cos(wavenumber * coordinate)]

        def power_left(wavenumber: float) -> float:
            return float(np.sum(_left_by(self.effects(pair(wavenumber)), errors) ** 2))

        peak = _strongest_wavenumber(coordinate, errors)
        if not (power := power_left(peak)) < (1 - _WORTH / 2) * (errors @ errors):
            return power, pair(peak)
        reach = math.pi / np.ptp(coordinate)
        found = minimize_scalar(
            power_left, bounds=(peak - reach, peak + reach), options={"xatol": reach / 300}
        )
        return float(found.fun), pair(found.x)


def _left_by(columns: Values, target: Values) -> Values:
    return np.asarray(target - columns @ np.linalg.lstsq(columns, target)[0])


def _strongest_wavenumber(coordinate: Values, errors: Values) -> float:
    sums, edges = np.histogram(coordinate, len(errors), weights=errors)
    size = fft.next_fast_len(_PADDING * len(sums), real=True)
    strength = np.abs(fft.rfft(sums, size))
    strength[: _PADDING * _FEWEST_CYCLES] = 0
    return float(math.tau * fft.rfftfreq(size, edges[1] - edges[0])[strength.argmax()])
