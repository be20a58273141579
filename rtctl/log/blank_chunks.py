"""Whether a chunk of zeros is true, in a log that has no checksums of its own.

Many signals are rightly 0 for long. So a chunk counts as wiped only where the log's other signals
contradict it, by a relation that the tick keeps exactly, or where a reading that was alive drops to 0 just
at the chunk's edge.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.log.layout import qualified
from rtctl.log.model import EXPERIMENT, Header

Read = Callable[[str, int, int], NDArray[Any]]  # a signal's name, the first row, and the end

_FEWEST_ROWS = (
    4  # fewer may be the rows of a trip, or an edit, in which the relations need not hold
)
_LOOK_BACK = 16  # rows
_JUMP = 10.0  # times the largest recent step (empirical)


def is_wiped(name: str, first: int, end: int, header: Header, read: Read) -> bool:
    """The signal is 0 in all of these rows."""
    if end - first < _FEWEST_ROWS:
        return False
    if name in dict(header.layout.inputs):
        return _input_is_wiped(name, first, end, header, read)
    end -= 1  # the run's last row holds the safe output, or a reading that tripped
    axis, _, signal = name.rpartition(".")
    before = read(name, max(0, first - _LOOK_BACK), first)

    def rows(other: str) -> NDArray[Any]:
        return read(qualified(axis, other), first, end)

    if name in ("tick", "time"):
        return True
    if name == "phase":
        return bool(before.any() or (read("time", first, end) > 0).any())
    if name == "revision":
        changes = [event.tick for event in header.events if event.kind == "change"]
        return bool(changes) and bool(read("tick", first, end)[-1] >= min(changes))
    if axis not in (layout.name for layout in header.layout.axes):
        return False
    if signal in ("position", "true_position") and _ends_in_a_jump(before):
        return True
    if signal in ("position", "reference", "error"):
        return (
            int(np.count_nonzero(rows("error") != rows("position") - rows("reference")))
            >= _FEWEST_ROWS
        )
    if signal in ("control", "disturbance", "feedforward", "output"):
        return _output_is_not_the_sum(axis, first, end, header, read)
    if signal == "velocity":
        kernel = str(header.kernels.get(qualified(axis, "differentiator"), {}).get("type"))
        return ".py" not in kernel.lower() and bool(np.diff(rows("position")[:-1]).any())
    if signal == "coil_heat":
        heats = min(_limit(header, axis, "cooling_rate", 0.0)) > 0
        return heats and bool((np.abs(rows("output")[:-1]) > 1e-100).any())
    return signal == "guard_alerts" and bool(before.any())


def _input_is_wiped(name: str, first: int, end: int, header: Header, read: Read) -> bool:
    """A switch, or a reading that rests, may be 0 for just these rows: nothing tells."""
    guards = [revision.records[f"inputs.{name}"][0] for revision in header.revisions]
    if all(guard["interlock"] or not guard["lowest"] <= 0 <= guard["highest"] for guard in guards):
        return True  # the run would have tripped in the first row
    before = read(name, max(0, first - _LOOK_BACK), first)
    after = read(name, end, end + _LOOK_BACK)[::-1]
    if _ends_in_a_jump(before) or _ends_in_a_jump(after):
        return True
    return _is_alive(before) and _is_alive(after)


def _is_alive(rows: NDArray[Any]) -> bool:
    """Whether it changes in most rows, as noise does, and is not 0 in the last."""
    return (
        len(rows) == _LOOK_BACK
        and bool(rows[-1])
        and int(np.count_nonzero(np.diff(rows))) >= _LOOK_BACK // 2
    )


def _ends_in_a_jump(before: NDArray[Any]) -> bool:
    """Whether a moving signal would have had to leap to get to 0."""
    steps = np.abs(np.diff(before))
    return len(before) == _LOOK_BACK and bool(steps.all() and abs(before[-1]) > _JUMP * steps.max())


def _limit(header: Header, axis: str, field: str, default: float) -> list[float]:
    """Its value in each revision."""
    records = [revision.records[qualified(axis, "limits")] for revision in header.revisions]
    return [float(r[field][0]) if field in (r.dtype.names or ()) else default for r in records]


def _output_is_not_the_sum(axis: str, first: int, end: int, header: Header, read: Read) -> bool:
    """In the rows in which no limit can have acted."""
    control, disturbance, feedforward, output = (
        read(qualified(axis, name), first, end)
        for name in ("control", "disturbance", "feedforward", "output")
    )
    wanted = control + disturbance + feedforward
    lowest = max(_limit(header, axis, "output_min", -math.inf))
    highest = min(_limit(header, axis, "output_max", math.inf))
    in_transfer = min(_limit(header, axis, "transfer_output", math.inf))
    if any(_limit(header, axis, "idle", 0.0)):
        in_transfer = 0.0
    free = (lowest < wanted) & (wanted < highest)
    free &= (read("phase", first, end) == EXPERIMENT) | (np.abs(wanted) < in_transfer)
    slew_step = min(_limit(header, axis, "slew", math.inf)) / header.attributes["rate"]
    free[1:] &= np.abs(np.diff(output)) < 0.5 * slew_step
    return int(np.count_nonzero((free & (output != wanted))[1:])) >= _FEWEST_ROWS
