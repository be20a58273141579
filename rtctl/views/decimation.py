"""Min-max decimation: draws a long signal with few points, and keeps every spike visible."""

import numpy as np
from numpy.typing import NDArray


def min_max_indices(values: np.ndarray, bucket_size: int) -> NDArray[np.intp]:
    """Returns the indices of the minimum and the maximum in each bucket of values, ascending."""
    if bucket_size <= 2:  # two points a bucket would save nothing
        return np.arange(len(values))
    padded = values
    if len(values):
        padded = np.pad(values, (0, -len(values) % bucket_size), mode="edge")
    buckets = padded.reshape(-1, bucket_size)
    offsets = np.sort([buckets.argmin(axis=1), buckets.argmax(axis=1)], axis=0)  # (2, buckets)
    indices = offsets + bucket_size * np.arange(len(buckets))
    return np.asarray(np.minimum(indices.T.ravel(), len(values) - 1))
