"""The interface between a run and the scope's window. Nothing here needs Qt.

`rtctl.runner.live.feeds` makes a `Feed` from a log or from a live run.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rtctl.log.layout import Layout
from rtctl.views.decimation import min_max_indices

_INDEX_BUCKET_ROWS = 64  # (empirical)


class Traces:
    """Signals that can be decimated for any span of time.

    With `indexed`, each signal is decimated once in advance, and a wide view starts from that
    index. This keeps zooming out fast on a long log.
    """

    def __init__(self, signals: Mapping[str, np.ndarray], *, indexed: bool = False) -> None:
        self._signals = signals
        self.time = signals["time"]
        self._indexed = indexed
        self._indexes: dict[str, NDArray[np.intp]] = {}

    def between(
        self, name: str, start: float, end: float, buckets: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns times and values: the minimum and maximum in each of about `buckets` parts."""
        # One more row on each side takes the line to the edge of the view.
        first_row = max(int(np.searchsorted(self.time, start)) - 1, 0)
        end_row = min(int(np.searchsorted(self.time, end)) + 1, len(self.time))
        values = self._signals[name]
        if self._indexed and end_row - first_row > _INDEX_BUCKET_ROWS * buckets:
            candidates = self._indexed_rows(name, first_row, end_row)
            rows = candidates[min_max_indices(values[candidates], len(candidates) // buckets)]
        else:
            bucket_size = (end_row - first_row) // buckets
            rows = first_row + min_max_indices(values[first_row:end_row], bucket_size)
        return self.time[rows], values[rows]

    def _indexed_rows(self, name: str, first_row: int, end_row: int) -> NDArray[np.intp]:
        """Returns the rows that the index has for that range: two for each of its buckets."""
        if name not in self._indexes:
            self._indexes[name] = min_max_indices(self._signals[name], _INDEX_BUCKET_ROWS)
        first_bucket = first_row // _INDEX_BUCKET_ROWS
        end_bucket = end_row // _INDEX_BUCKET_ROWS + 1
        return self._indexes[name][2 * first_bucket : 2 * end_bucket]


@dataclass
class Feed:
    """What the scope shows of a run. This class serves a finished run.

    A live run overrides the methods. Its `settings` and `change` may block, and may raise
    `RtctlError`.
    """

    name: str
    simulated: bool
    traces: Traces  # replaced by a new object whenever there are new rows
    state: str  # a line of text for the top of the window
    live: bool = False
    alarming: bool = False  # whether `state` is shown in red
    revision: int = 0  # rises with each live change
    layout: Layout = field(default_factory=Layout)  # only its axes are used
    # The signals that the user can choose for the extra plot, each with its unit.
    extra_signals: dict[str, str] = field(default_factory=dict)

    def poll(self) -> None:
        """Brings the fields up to date."""

    def settings(self, axis: str, signal: str) -> dict[str, str]:
        """Returns the values that `change` can set, by key.

        They are those of the axis, and of the block whose output is `signal`.
        """
        return {}

    def change(self, overrides: list[str]) -> str:
        """Applies KEY=VALUE overrides to the run, and returns a message for the user."""
        return "the run has ended"

    def stop(self) -> None:
        """Asks the run to park."""
