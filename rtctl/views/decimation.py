"""Fewer points with the same picture."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def extremes(values: NDArray[Any], bucket: int) -> NDArray[np.intp]:
    """The indices of the lowest and highest of every `bucket` values, in order: a lone spike stays visible."""
    if bucket <= 2:
        return np.arange(len(values))
    padded = np.pad(values, (0, -len(values) % bucket), mode="edge") if len(values) else values
    buckets = padded.reshape(-1, bucket)
    pairs = np.sort([buckets.argmin(axis=1), buckets.argmax(axis=1)], axis=0) + bucket * np.arange(
        len(buckets)
    )
    return np.asarray(np.minimum(pairs.T.ravel(), len(values) - 1))
