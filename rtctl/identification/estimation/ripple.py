"""Finds a force that repeats with the position, such as cogging, or in time, such as a hum.

An instrument does not remove all of a ripple's effect. The excitation moves the axis along the
ripple, so part of the force follows the excitation, and would pass for damping. The force is
therefore estimated by orthogonal matching pursuit, as

    Σ a sin(κ x) + b cos(κ x),

one wavenumber κ at a time, from the peaks of the prediction error's spectrum over the position x. A
tone in time biases nothing, but the fit is more exact without it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from rtctl.analysis.measurement import OutputKind
from rtctl.identification.estimation.candidate import Candidate
from rtctl.identification.estimation.observer import prediction_errors
from rtctl.identification.estimation.time_record import TimeRecord
from rtctl.numerics.arrays import Values

# These are empirical.
_MAX_HARMONICS = 6
_MIN_CYCLES = 8  # in the record: a slower force is a drift, or a spring
_MIN_EXPLAINED_FRACTION = 0.05  # of the error's power, for a harmonic to be kept
_MAX_INJECTED_FRACTION = 0.004  # of the excitation's power: a tone with more was injected
_ZERO_PADDING = 4
_REFINEMENT_DIVISOR = 300  # a wavenumber is refined to half a line over this


class _Harmonic(NamedTuple):
    sine_and_cosine: list[Values]
    remaining_power: float  # of the errors


def estimate_ripple(
    record: TimeRecord, candidate: Candidate, excitation: Values, window: Values
) -> Values | None:
    """Returns the force during each sample, or None if there is none. `window` weighs errors."""
    pursuit = _Pursuit(record, candidate, window)
    # The time and the position, in the middle of each sample
    coordinates: list[Values] = [np.arange(0.5, len(window), dtype=np.float64)]
    if record.measures is not OutputKind.ACCELERATION:
        coordinates.append(record.positions + np.gradient(record.positions) / 2)
    injected = excitation - excitation.mean()
    forces: list[Values] = []
    remaining = pursuit.errors
    for _ in range(_MAX_HARMONICS):
        harmonics = [pursuit.find_harmonic(coordinate, remaining) for coordinate in coordinates]
        best = min(harmonics, key=lambda harmonic: harmonic.remaining_power)
        if not best.remaining_power < (1 - _MIN_EXPLAINED_FRACTION) * (remaining @ remaining):
            break
        rest_of_injected = _remainder(np.column_stack(best.sine_and_cosine), injected)
        if np.sum(rest_of_injected**2) < (1 - _MAX_INJECTED_FRACTION) * (injected @ injected):
            break
        forces += best.sine_and_cosine
        remaining = _remainder(pursuit.effects(forces), pursuit.errors)
    if not forces:
        return None
    amplitudes = np.linalg.lstsq(pursuit.effects(forces), pursuit.errors)[0]
    return np.asarray(amplitudes @ np.array(forces))


class _Pursuit:
    """Tries forces against a candidate's prediction errors."""

    def __init__(self, record: TimeRecord, candidate: Candidate, window: Values) -> None:
        self._signals = replace(record.signals, loads=None)
        self._window = window
        self._linear = candidate.with_values(coulomb=0.0)
        self._unloaded_errors = prediction_errors(self._linear, self._signals)
        self.errors = prediction_errors(candidate, self._signals) * window

    def effects(self, forces: list[Values]) -> Values:
        """Returns by how much each force would lower the errors, with shape (rows, forces)."""
        loaded_errors = [
            prediction_errors(self._linear, replace(self._signals, loads=force)) for force in forces
        ]
        return np.asarray(((self._unloaded_errors - np.array(loaded_errors)) * self._window).T)

    def find_harmonic(self, coordinate: Values, errors: Values) -> _Harmonic:
        """Returns the sinusoid over that coordinate that explains most of the errors."""

        def sine_and_cosine(wavenumber: float) -> list[Values]:
            return [np.sin(wavenumber * coordinate), np.cos(wavenumber * coordinate)]

        def remaining_power(wavenumber: float) -> float:
            return float(np.sum(_remainder(self.effects(sine_and_cosine(wavenumber)), errors) ** 2))

        peak = _peak_wavenumber(coordinate, errors)
        power = remaining_power(peak)
        worth_refining = power < (1 - _MIN_EXPLAINED_FRACTION / 2) * (errors @ errors)
        if not worth_refining:
            return _Harmonic(sine_and_cosine(peak), power)
        half_line = math.pi / np.ptp(coordinate)
        optimum = minimize_scalar(
            remaining_power,
            bounds=(peak - half_line, peak + half_line),
            options={"xatol": half_line / _REFINEMENT_DIVISOR},
        )
        return _Harmonic(sine_and_cosine(optimum.x), float(optimum.fun))


def _remainder(columns: Values, target: Values) -> Values:
    """Returns what a least-squares fit of the columns leaves of the target."""
    return np.asarray(target - columns @ np.linalg.lstsq(columns, target)[0])


def _peak_wavenumber(coordinate: Values, errors: Values) -> float:
    """Sums the errors on an even grid of the coordinate, and returns the peak of their spectrum."""
    sums, edges = np.histogram(coordinate, len(errors), weights=errors)
    length = fft.next_fast_len(_ZERO_PADDING * len(sums), real=True)
    magnitudes = np.abs(fft.rfft(sums, length))
    magnitudes[: _ZERO_PADDING * _MIN_CYCLES] = 0
    return float(math.tau * fft.rfftfreq(length, edges[1] - edges[0])[magnitudes.argmax()])
