"""The frame: all that passes between the tick and a driver."""

from typing import Annotated, Any

import numpy as np

from rtctl.contract.sample import Sample
from rtctl.jit.bad_index import BadIndex
from rtctl.jit.record import Record, Stored, dtype_of, memory_of

# The frame has a fixed size, so that the tick and the drivers are compiled once for every rig.
MAX_AXES = 16
MAX_CHANNELS = 64  # inputs, and as many outputs


def for_each_axis(record: type[Record]) -> Stored:
    """Makes a field an array of one record per axis: `Annotated[Any, for_each_axis(Signals)]`."""
    return Stored(dtype_of(record), length=MAX_AXES)


class Frame(Record):
    """A sample for each axis, and a number for each channel.

    It begins with the first axis's sample, so a driver of one axis may take it for a `Sample`. That
    sample also holds what belongs to the whole run: the tick, its lateness, and the first trip.
    """

    axes: Annotated[Any, for_each_axis(Sample)]
    inputs: Annotated[Any, Stored(length=MAX_CHANNELS)]  # the driver's read fills these in
    outputs: Annotated[Any, Stored(length=MAX_CHANNELS)]  # the driver's write sends these out
    bad_index: BadIndex  # the details of `Trip.INDEX_ERROR`


def sample_of(frame: Frame, axis: int) -> Sample:
    """Returns a view of an axis's sample, for Python. Compiled code writes `frame.axes[axis]`."""
    offset = axis * dtype_of(Sample).itemsize
    return Sample.over(memory_of(frame).view(np.uint8), offset)
