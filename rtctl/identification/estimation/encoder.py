"""What an encoder's steps do to a record.

At a steady speed the rounding error is a sawtooth at the count rate, which sampling aliases to some tone. Feedback
passes that on to the input, and input and output then share a tone, as they would at a resonance.
"""

import numpy as np

from rtctl.numerics.arrays import Values

# These are empirical.
_OFF_THE_GRID = 0.02  # of a step: the rounding of printed digits
_FINEST = 1e-3  # of the largest change from one sample to the next: finer steps do no harm
_NEAR = 0.02  # of the sampling rate: how far a count rate may lie from the tone
_DWELLS = 0.3  # of the time. A count rate that wanders is that near for 8 %
_HARMONICS = 5
_ROWS = 1 << 16


def step_of(readings: Values) -> float:
    """The size of their steps, or 0 if they have none."""
    changes = np.abs(np.diff(readings[:_ROWS]))
    levels = np.unique(changes)
    gaps = np.diff(np.r_[0, levels])
    gaps = gaps[gaps > _FINEST * levels[-1]]
    if not len(gaps):
        return 0.0
    step = float(np.median(gaps))
    counts = changes / step
    on_the_grid = np.abs(counts - np.round(counts)) < _OFF_THE_GRID
    return step if on_the_grid.mean() > 0.98 else 0.0


def dwells_at(tone: float, positions: Values, step: float) -> bool:
    """Whether the count rate often aliases to `tone`, in cycles a sample. `positions` are free of the steps."""
    counts = np.diff(positions) / step
    aliased = np.abs(counts - np.round(counts))
    return bool(np.mean((np.abs(aliased - tone) < _NEAR) & (np.abs(counts) > _NEAR)) > _DWELLS)


def tone_variances(edges: Values, positions: Values, step: float) -> Values:
    """The rounding error's variance between those frequencies, in cycles a sample.

    Harmonic n of the sawtooth has the amplitude step / (π n), and lies at n times the count rate.
    """
    counts = np.diff(positions) / step
    variances = np.zeros(len(edges) - 1)
    for harmonic in range(1, _HARMONICS + 1):
        aliased = np.abs(harmonic * counts - np.round(harmonic * counts))
        shares = np.histogram(aliased[np.abs(counts) > _NEAR], edges)[0] / len(counts)
        variances += shares * (step / (np.pi * harmonic)) ** 2 / 2
    return variances
