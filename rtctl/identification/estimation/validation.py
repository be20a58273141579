"""How well a candidate predicts: its misfit, and simulations of stretches that were not fitted.

The misfit is the rms, over the frequencies that were excited, of the relative error beyond noise:

    misfit² = mean((|error|² - |noise|²) / |signal|²).

Each octave counts alike, so a missed resonance counts however small its motion is. No frequency
counts for more than 100 %. The quality that a user sees is 1 less the misfit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.signal import bilinear, lfilter

from rtctl.analysis.measured_response import Response, log_frequency_weights
from rtctl.identification.estimation import encoder, observer
from rtctl.identification.estimation.candidate import Candidate
from rtctl.identification.estimation.evidence import TINY
from rtctl.identification.estimation.frequency_points import FrequencyPoints
from rtctl.identification.estimation.instrumental_variables import InstrumentedRecord
from rtctl.identification.estimation.time_record import TimeRecord, tapered_window
from rtctl.numerics.arrays import Spectrum, Values

# These are empirical.
MAX_USABLE_MISFIT = 0.2
_FULL_WEIGHT_SIGNAL = 20  # times the noise's power, above which a band counts in full
_MIN_SIGNAL = 4  # times the noise's power, in both the measured and the predicted motion
_UNMISTAKABLE_SIGNAL = 400  # times the noise's power, in the measured motion alone
_MIN_INPUT_POWER = 1e-3  # of the strongest band's
_NOISE_DEVIATIONS = 5  # that are allowed for in the noise's power in a band
_WIDE_BAND_LINES = 50
_TAPER_DIVISOR = 8  # of a block's rows
_SHOWN_STRETCHES = 3
_MAX_SHOWN_CROSSINGS = 12  # of a stretch's mean
_MIN_SHOWN_ROWS = 200
_CROSSING_HYSTERESIS = 0.7  # standard deviations


class Misfit(NamedTuple):
    """Misfits compare by their fraction."""

    fraction: float
    worst_frequency: float  # rad/s


class Prediction(NamedTuple):
    """A stretch of the record, and a free simulation of it."""

    time: Values
    measured: Values
    simulated: Values


def misfit_of_points(
    points: FrequencyPoints, candidate: Candidate, *, validation_only: bool
) -> Misfit:
    omega = points.response.omega
    uncertainty = points.response.uncertainty
    counted = np.ones(len(omega), bool)
    if validation_only and not points.fitted.all():
        counted = ~points.fitted[::2]
    excess = np.abs(points.log_errors(candidate)) ** 2 - 2 * uncertainty**2
    weights = log_frequency_weights(omega, uncertainty)
    return _summarise(omega[counted], excess[counted], weights[counted])


def misfit_of_gains(response: Response, gains: Spectrum) -> Misfit:
    """Returns the misfit of a model that has those gains at the response's frequencies."""
    excess = np.abs(np.log(response.gain / gains)) ** 2 - 2 * response.uncertainty**2
    weights = log_frequency_weights(response.omega, response.uncertainty)
    return _summarise(response.omega, excess, weights)


def misfit_with_instruments(evidence: InstrumentedRecord, candidate: Candidate) -> Misfit:
    """Returns the misfit of the motion that follows the excitation, plus nonlinear distortion."""
    omega, squared_error, noise_variance = evidence.relative_errors(candidate)
    excess = squared_error - 2 * noise_variance + evidence.distortion(candidate)
    return _summarise(omega, excess, log_frequency_weights(omega, np.sqrt(noise_variance)))


def misfit_of_record(
    record: TimeRecord, candidate: Candidate, *, validation_only: bool
) -> Misfit | None:
    """Returns None if noise drowns the motion in every band.

    The observer hides part of any error, so the motion is filtered by its sensitivity too.
    """
    window = record.window
    if validation_only:
        taper_rows = len(window) // len(record.block_starts) // _TAPER_DIVISOR
        window = tapered_window(record.usable & ~record.fitted, taper_rows)

    def band_powers(values: Values) -> Values:
        return record.band_powers((values - np.average(values, weights=window + TINY)) * window)

    errors = record.errors(candidate)
    motion = _filter_by_sensitivity(record, candidate)
    error_power = band_powers(errors)
    signal = band_powers(motion)
    predicted = band_powers(motion - errors)
    noise = _noise_powers(record, candidate, errors * window, error_power, window)

    edges = record.band_edges
    tolerated = noise * (1 + _NOISE_DEVIATIONS / np.sqrt(np.diff(edges)))
    excess = (error_power - tolerated).clip(0) / (signal + _FULL_WEIGHT_SIGNAL * noise + TINY)

    centres = record.omega[(edges[:-1] + edges[1:]) // 2]
    input_power = record.band_powers((record.inputs - record.inputs.mean()) * window)
    counted = record.excited & (centres <= record.band[1])
    counted &= input_power > _MIN_INPUT_POWER * input_power.max()
    # An encoder's counts can give tones that stand above the noise, and that no model predicts.
    clear_in_both = np.minimum(signal, predicted) > _MIN_SIGNAL * noise
    counted &= clear_in_both | (signal > _UNMISTAKABLE_SIGNAL * noise)
    if not counted.any():
        return None
    return _summarise(centres[counted], excess[counted], np.ones(counted.sum()))


def _noise_powers(
    record: TimeRecord,
    candidate: Candidate,
    windowed_errors: Values,
    error_power: Values,
    window: Values,
) -> Values:
    """Returns the power in each band of the errors that the sensor's noise and counts explain."""
    line_counts = np.diff(record.band_edges)
    sensitivity = record.observer_sensitivity(candidate)
    noise_gains = record.band_sums(np.abs(sensitivity) ** 2)
    periodogram = np.abs(record.spectrum(windowed_errors)[1:] / sensitivity[1:]) ** 2
    level_by_median = float(np.median(periodogram)) / np.log(2)
    wide = line_counts >= min(_WIDE_BAND_LINES, line_counts.max())
    quietest_level = np.min((error_power / noise_gains)[wide])
    white: Values = noise_gains * min(level_by_median, 2 * quietest_level)
    if not record.encoder_resolution:
        return white
    omega_edges = np.r_[record.omega, record.omega[-1] + record.omega[1]][record.band_edges]
    variances = encoder.tone_variances(
        omega_edges * record.step / (2 * np.pi),
        record.simulate(candidate).positions,
        record.encoder_resolution,
    )
    tones = variances * (window @ window) * len(record.omega) * noise_gains / line_counts
    return np.asarray(np.maximum(white, tones))


def _filter_by_sensitivity(record: TimeRecord, candidate: Candidate) -> Values:
    """Returns the recorded output behind the observer's sensitivity, by the bilinear transform."""
    outputs: Values = record.interpolated_outputs - record.interpolated_outputs[0]
    if not candidate.observer.bandwidth:
        return outputs
    s = Polynomial([0, 1 / record.step])
    numerator, denominator = observer.sensitivity(candidate, record.measures, s)
    leading = denominator.coef[-1]
    digital = bilinear(numerator.coef[::-1] / leading, denominator.coef[::-1] / leading)
    return np.asarray(lfilter(*digital, outputs))


def _summarise(omega: Values, excess: Values, weights: Values) -> Misfit:
    excess = np.nan_to_num(excess, nan=1.0).clip(max=1.0)
    mean_square = max(0.0, np.average(excess, weights=weights))
    return Misfit(float(np.sqrt(mean_square)), float(omega[excess.argmax()]))


def predict_validation_stretches(
    record: TimeRecord, candidate: Candidate, offset: float
) -> list[Prediction]:
    """Simulates, with the observer off, the liveliest validation block of each third of the record.

    `offset` is added to the outputs.
    """
    outputs = record.interpolated_outputs
    blocks = record.validation_blocks
    tracked = record.signals.tracked.copy()
    stretches = []
    for indices in np.array_split(np.arange(len(blocks)), _SHOWN_STRETCHES):
        if not len(indices):
            continue
        block = max((blocks[index] for index in indices), key=lambda rows: np.std(outputs[rows]))
        stretch = slice(block.start, block.start + _rows_to_show(outputs[block]))
        tracked[stretch] = np.nan
        stretches.append(stretch)
    simulated = observer.simulate(candidate, replace(record.signals, tracked=tracked)).outputs
    return [
        Prediction(
            time=record.step * np.arange(stretch.start, stretch.stop),
            measured=record.outputs[stretch] + offset,
            simulated=simulated[stretch] + offset,
        )
        for stretch in stretches
    ]


def _rows_to_show(outputs: Values) -> int:
    """Returns how many rows hold few enough swings to be told apart in a figure."""
    mean = outputs.mean()
    off_centre = np.flatnonzero(np.abs(outputs - mean) > _CROSSING_HYSTERESIS * outputs.std())
    crossings = off_centre[1:][np.diff(outputs[off_centre] > mean)]
    if len(crossings) <= _MAX_SHOWN_CROSSINGS:
        return len(outputs)
    return max(int(crossings[_MAX_SHOWN_CROSSINGS]), min(_MIN_SHOWN_ROWS, len(outputs)))
