"""Records what the HIL plant's pins saw, which is what the HIL scenarios judge a run by.

The plant's compiled loop fills a ring buffer, with a row for every write and a periodic row in
between. A thread copies that to an HDF5 file, which has one dataset for each column.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from rtctl.contract import Record, RigError
from rtctl.jit.record import dtype_of
from rtctl.realtime.ring import rows_between
from rtctl.simulation.blueprint import Blueprint

BEFORE_ANY_RUN = -1e11  # a `run_time` that is earlier than any timed fault; NaN in the file

# The ring has this many bytes, or this many rows if that is more.
_RING_BYTES = 24 << 20
_MIN_RING_ROWS = 1 << 16
_CHUNK_ROWS = 16384
_COPY_INTERVAL = 0.2  # s


class RowHead(Record):
    """How a row begins. `_column_units` lists the columns that follow, all of which are floats."""

    time_ns: int  # on the bench's clock
    run_time: float  # the log's time, in seconds
    written: int  # 1 if this row is a write that reached the pins, 0 if it is a periodic sample
    enabled: int  # whether the amplifier was


class Trace(Record):
    """The ring, as the compiled loop sees it."""

    rows: int  # their address
    capacity: int
    row_bytes: int
    row_count: int  # so far


def _column_units(blueprint: Blueprint) -> dict[str, str]:
    """Returns the unit of each dataset by its path, in the order of a row's columns."""
    plants = {}  # by the axis's HDF5 group
    for axis in blueprint.axes:
        group = f"axes/{axis.setup.name}/" if axis.setup.name else ""
        plants[group] = axis.setup.plant
    units = {"time_ns": "ns", "run_time": "s", "written": "", "enabled": ""}
    units |= {f"{group}volts": "V" for group in plants}
    units |= {f"outputs/{channel.name}": channel.unit for channel in blueprint.setup.outputs}
    units |= {f"{group}position": plant.units.position for group, plant in plants.items()}
    units |= {f"inputs/{channel.name}": channel.unit for channel in blueprint.setup.inputs}
    return units


class TraceRecorder:
    """Owns the ring, and copies its rows to a file if it has been given one."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._units = _column_units(blueprint)
        head = dtype_of(RowHead)
        column_types = dict.fromkeys(self._units, np.dtype(float))
        column_types |= {name: head[name] for name in head.names or ()}
        row = np.dtype(list(column_types.items()))
        self._ring = np.zeros(max(_MIN_RING_ROWS, _RING_BYTES // row.itemsize), row)
        self._file: h5py.File | None = None

    def new_trace(self) -> Trace:
        ring = self._ring
        return Trace(rows=ring.ctypes.data, capacity=len(ring), row_bytes=ring.itemsize)

    @contextmanager
    def writing_to(self, path: Path) -> Iterator[None]:
        """Creates the file, and keeps it open for the block. Raises `RigError`."""
        try:
            file = h5py.File(path, "x", locking=False)  # a network share may have no locks
        except OSError:
            raise RigError(
                f"{path}: exists already, or cannot be written: choose another name"
            ) from None
        with file:
            for name, unit in self._units.items():
                dataset = file.create_dataset(
                    name, (0,), self._ring.dtype[name], maxshape=(None,), chunks=(_CHUNK_ROWS,)
                )
                dataset.attrs["unit"] = unit
            self._file = file
            yield

    def copy_while_alive(self, loop: threading.Thread, trace: Trace) -> None:
        """Returns once the loop's thread has ended, and its last rows are in the file."""
        copied_rows = 0
        is_alive = True
        while is_alive:
            loop.join(_COPY_INTERVAL)
            is_alive = loop.is_alive()  # before the count, so that the last pass sees every row
            row_count = trace.row_count
            self._copy_rows(copied_rows, row_count)
            copied_rows = row_count

    def _copy_rows(self, first: int, end: int) -> None:
        """Appends those rows to the file, and counts any that the loop has overwritten."""
        file = self._file
        if file is None:
            return
        rows = rows_between(self._ring, max(first, end - len(self._ring)), end)
        lost_rows = end - first - len(rows)
        file.attrs["rows_lost"] = file.attrs.get("rows_lost", 0) + lost_rows
        run_time = rows["run_time"]
        run_time[run_time == BEFORE_ANY_RUN] = np.nan
        for name in self._units:
            dataset = file[name]
            old_length = len(dataset)
            dataset.resize((old_length + len(rows),))
            dataset[old_length:] = rows[name]
        file.flush()
