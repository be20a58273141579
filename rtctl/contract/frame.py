"""All that passes between the tick and a driver: a sample for each axis, and a number for each channel."""

from typing import Annotated, Any

import numpy as np

from rtctl.contract.sample import Sample
from rtctl.jit.bad_index import BadIndex
from rtctl.jit.record import Record, Stored, dtype_of, memory_of

MOST_AXES = 16
MOST_CHANNELS = 64  # inputs, and as many outputs


def for_each_axis(record: type[Record]) -> Stored:
    """`Annotated[Any, for_each_axis(Signals)]` is a field that holds one such record for each axis."""
    return Stored(dtype_of(record), length=MOST_AXES)


class Frame(Record):
    """It begins with the first axis's sample, so a driver of one axis may take it for a `Sample`.

    That sample also holds what belongs to the whole run: the tick, its lateness, and the first trip.
    """

    axes: Annotated[Any, for_each_axis(Sample)]
    inputs: Annotated[Any, Stored(length=MOST_CHANNELS)]
    outputs: Annotated[Any, Stored(length=MOST_CHANNELS)]
    bad_index: BadIndex  # the details of the trip INDEX_ERROR


def sample_of(frame: Frame, axis: int) -> Sample:
    """For Python; not a copy. Compiled code writes `frame.axes[axis]`."""
    return Sample.over(memory_of(frame).view(np.uint8), axis * dtype_of(Sample).itemsize)
