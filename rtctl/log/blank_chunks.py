"""Decides whether a chunk of zeros is data or damage, in a log that has no `/checksums`.

A power cut can leave a chunk filled with zeros, and HDF5's own checksum accepts such a chunk. But
many signals are rightly 0 for a long time. So a chunk counts as wiped only if:

- other signals contradict it, through a relation that the tick keeps exactly, such as
  error = position - reference; or
- a varying measurement drops to 0 exactly at the chunk's edge.

`rtctl.log.integrity` calls `is_wiped`.
"""

import math
from collections.abc import Callable

import numpy as np

from rtctl.log.contents import EXPERIMENT, Header
from rtctl.log.layout import qualified_name

# Takes a signal's name, a first row and an end row (exclusive). Returns the values, unchecked.
ReadRows = Callable[[str, int, int], np.ndarray]

# Fewer rows may be those of a trip, or of an edit, in which the relations need not hold.
_MIN_ROWS = 4
_CONTEXT_ROWS = 16  # examined on either side of the chunk (empirical)
_JUMP_FACTOR = 10.0  # a jump is this many times the largest recent change (empirical)
_NEGLIGIBLE_OUTPUT = 1e-100  # the heating by a smaller output may underflow to 0


def is_wiped(name: str, first: int, end: int, header: Header, read: ReadRows) -> bool:
    """Returns whether signal `name`, which is 0 in all rows from `first` to `end`, was wiped."""
    if end - first < _MIN_ROWS:
        return False
    if any(channel.name == name for channel in header.layout.inputs):
        return _is_input_wiped(name, first, end, header, read)

    end -= 1  # a run's last row holds the safe output, or a reading that tripped
    preceding = read(name, max(0, first - _CONTEXT_ROWS), first)
    if name in ("tick", "time"):  # these change in every row
        return True
    if name == "phase":  # it never returns to 0, and it is 0 only before t = 0
        return bool(preceding.any() or (read("time", first, end) > 0).any())
    if name == "revision":  # it is 0 only before the first live change
        change_ticks = [event.tick for event in header.events if event.kind == "change"]
        return bool(change_ticks) and bool(read("tick", first, end)[-1] >= min(change_ticks))
    return _is_axis_signal_wiped(name, first, end, preceding, header, read)


def _is_axis_signal_wiped(
    name: str, first: int, end: int, preceding: np.ndarray, header: Header, read: ReadRows
) -> bool:
    axis, _, signal = name.rpartition(".")
    if not any(axis_layout.name == axis for axis_layout in header.layout.axes):
        return False

    def read_signal(signal_name: str) -> np.ndarray:
        return read(qualified_name(axis, signal_name), first, end)

    if signal in ("position", "true_position") and _jumps_to_zero(preceding):
        return True
    if signal in ("position", "reference", "error"):
        mismatches = read_signal("error") != read_signal("position") - read_signal("reference")
        return int(np.count_nonzero(mismatches)) >= _MIN_ROWS
    if signal in ("control", "disturbance", "feedforward", "output"):
        return _output_differs_from_sum(axis, first, end, header, read)
    if signal == "velocity":  # a built-in differentiator gives 0 only while the position rests
        differentiator = header.kernel(qualified_name(axis, "differentiator"))
        is_built_in = ".py" not in str(differentiator.type).lower()
        return is_built_in and bool(np.diff(read_signal("position")[:-1]).any())
    if signal == "coil_heat":  # any output heats a coil that has a thermal model
        if not min(_limit_values(header, axis, "cooling_rate", 0.0)) > 0:
            return False
        return bool((np.abs(read_signal("output")[:-1]) > _NEGLIGIBLE_OUTPUT).any())
    if signal == "guard_alerts":  # its bits are never cleared
        return bool(preceding.any())
    return False


def _is_input_wiped(name: str, first: int, end: int, header: Header, read: ReadRows) -> bool:
    """Judges an input channel.

    A switch, or a reading at rest, may truly be 0 for just these rows. If such a chunk is wiped,
    that goes unnoticed.
    """
    guards = [revision.records[f"inputs.{name}"][0] for revision in header.revisions]
    if all(guard["interlock"] or not guard["lowest"] <= 0 <= guard["highest"] for guard in guards):
        return True  # a true 0 would have tripped the run in the first row
    preceding = read(name, max(0, first - _CONTEXT_ROWS), first)
    # Reversed, so that these values too end at the chunk's edge.
    following = read(name, end, end + _CONTEXT_ROWS)[::-1]
    if _jumps_to_zero(preceding) or _jumps_to_zero(following):
        return True
    return _is_noisy(preceding) and _is_noisy(following)


def _is_noisy(values: np.ndarray) -> bool:
    """Returns whether the values change in at least half of the rows, and do not end on 0."""
    if len(values) != _CONTEXT_ROWS or not values[-1]:
        return False
    return int(np.count_nonzero(np.diff(values))) >= _CONTEXT_ROWS // 2


def _jumps_to_zero(values: np.ndarray) -> bool:
    """Returns whether a signal that changes in every row would need a jump to reach 0 next."""
    if len(values) != _CONTEXT_ROWS:
        return False
    changes = np.abs(np.diff(values))
    return bool(changes.all() and abs(values[-1]) > _JUMP_FACTOR * changes.max())


def _limit_values(header: Header, axis: str, field: str, default: float) -> list[float]:
    """Returns one of an axis's limits in each revision, or `default` where the log lacks it."""
    values = []
    for revision in header.revisions:
        limits = revision.records[qualified_name(axis, "limits")]
        if field in (limits.dtype.names or ()):
            values.append(float(limits[field][0]))
        else:
            values.append(default)
    return values


def _output_differs_from_sum(
    axis: str, first: int, end: int, header: Header, read: ReadRows
) -> bool:
    """Tests output = control + disturbance + feedforward, where no limit can have acted."""
    control = read(qualified_name(axis, "control"), first, end)
    disturbance = read(qualified_name(axis, "disturbance"), first, end)
    feedforward = read(qualified_name(axis, "feedforward"), first, end)
    output = read(qualified_name(axis, "output"), first, end)
    demand = control + disturbance + feedforward

    output_min = max(_limit_values(header, axis, "output_min", -math.inf))
    output_max = min(_limit_values(header, axis, "output_max", math.inf))
    transfer_limit = min(_limit_values(header, axis, "transfer_output", math.inf))
    if any(_limit_values(header, axis, "idle", 0.0)):
        transfer_limit = 0.0
    slew_per_tick = min(_limit_values(header, axis, "slew", math.inf)) / header.attributes["rate"]

    unlimited = (output_min < demand) & (demand < output_max)
    unlimited &= (read("phase", first, end) == EXPERIMENT) | (np.abs(demand) < transfer_limit)
    unlimited[1:] &= np.abs(np.diff(output)) < slew_per_tick / 2
    mismatches = unlimited & (output != demand)
    # The first row is left out, because its slew is unknown.
    return int(np.count_nonzero(mismatches[1:])) >= _MIN_ROWS
