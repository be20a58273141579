"""Filtering without phase lag, as only a finished record allows."""

import numpy as np
from scipy.signal import butter, sosfiltfilt, welch

from rtctl.numerics.arrays import Values


def smoothed(values: Values, cutoff: float) -> Values:
    """`cutoff` is a share of the sampling rate."""
    padding = min(values.shape[-1] - 1, int(3 / cutoff))
    return np.asarray(sosfiltfilt(butter(6, 2 * cutoff, output="sos"), values, padlen=padding))


def motion_band(position: Values) -> float:
    """A cutoff, as a share of the sampling rate, that passes all motion that stands clear of the sensor's noise."""
    shares, density = welch(
        position, window="blackmanharris", nperseg=max(16, min(len(position) // 8, 8192))
    )
    clear = shares[density > 10 * np.median(density[len(density) // 2 :])]
    return float(np.clip(1.5 * clear.max(initial=0), 4 * shares[1], 0.2))
