"""What an encoder's quantisation does to a record.

At a steady speed the rounding error is a sawtooth at the count rate, which sampling aliases to some
tone. Feedback passes that on to the input. Input and output then share a tone, as they would at a
resonance. Frequencies here are in cycles a sample.
"""

import numpy as np

from rtctl.numerics.arrays import Values

# These are empirical.
_GRID_TOLERANCE = 0.02  # of a count: it allows for the rounding of printed digits
_MIN_FRACTION_ON_GRID = 0.98
_FINEST_RESOLUTION = 1e-3  # of the largest change in a sample: finer counts do no harm
_TONE_WIDTH = 0.02  # how far a count rate may lie from a tone
_MIN_DWELL_FRACTION = 0.3  # of the time. A count rate that wanders is that near for 8 %
_HARMONICS = 5
_ROWS_EXAMINED = 1 << 16


def find_resolution(readings: Values) -> float:
    """Returns the size of one count, or 0 if the readings are not quantised."""
    changes = np.abs(np.diff(readings[:_ROWS_EXAMINED]))
    levels = np.unique(changes)
    gaps = np.diff(np.r_[0, levels])
    gaps = gaps[gaps > _FINEST_RESOLUTION * levels[-1]]
    if not len(gaps):
        return 0.0
    resolution = float(np.median(gaps))
    on_grid = _distance_to_integer(changes / resolution) < _GRID_TOLERANCE
    return resolution if on_grid.mean() > _MIN_FRACTION_ON_GRID else 0.0


def dwells_at(tone: float, positions: Values, resolution: float) -> bool:
    """Tells whether the count rate often aliases to `tone`. `positions` are not quantised."""
    count_rates = np.diff(positions) / resolution
    at_tone = np.abs(_distance_to_integer(count_rates) - tone) < _TONE_WIDTH
    moving = np.abs(count_rates) > _TONE_WIDTH
    return bool(np.mean(at_tone & moving) > _MIN_DWELL_FRACTION)


def tone_variances(edges: Values, positions: Values, resolution: float) -> Values:
    """Returns the rounding error's variance in each band between the frequencies `edges`.

    Harmonic n of the sawtooth has the amplitude resolution/(π n), at n times the count rate.
    """
    count_rates = np.diff(positions) / resolution
    moving = np.abs(count_rates) > _TONE_WIDTH
    variances = np.zeros(len(edges) - 1)
    for harmonic in range(1, _HARMONICS + 1):
        tones = _distance_to_integer(harmonic * count_rates)
        time_fractions = np.histogram(tones[moving], edges)[0] / len(count_rates)
        variances += time_fractions * (resolution / (np.pi * harmonic)) ** 2 / 2
    return variances


def _distance_to_integer(values: Values) -> Values:
    """For a frequency in cycles a sample, that is its alias."""
    return np.asarray(np.abs(values - np.round(values)))
