"""What the HIL plant's pins saw: a ring that the compiled loop fills, and the HDF5 file that it is copied to."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Record, RigError
from rtctl.jit.record import dtype_of
from rtctl.realtime.ring import rows_between
from rtctl.simulation.blueprint import Blueprint

_BYTES, _FEWEST_ROWS = 24 << 20, 1 << 16  # of the ring


class Seen(Record):
    """How a row begins. Each axis's pin follows, then each output, each axis's position, and each input."""

    time_ns: int
    run_time: float  # the log's time; NaN before any run
    written: int  # 1 if this row is a write that reached the pins, 0 if it is a periodic sample
    enabled: int


class Trace(Record):
    rows: int  # their address
    capacity: int
    row_bytes: int
    traced: int


def units_of(blueprint: Blueprint) -> dict[str, str]:
    """Of each dataset, in the order of a row."""
    setup = blueprint.setup
    axes = {f"axes/{axis.name}/" if axis.name else "": axis.plant for axis, *_ in blueprint.axes}
    return (
        {"time_ns": "ns", "run_time": "s", "written": "", "enabled": ""}
        | {f"{folder}volts": "V" for folder in axes}
        | {f"outputs/{channel.name}": channel.unit for channel in setup.outputs}
        | {f"{folder}position": plant.units.position for folder, plant in axes.items()}
        | {f"inputs/{channel.name}": channel.unit for channel in setup.inputs}
    )


def _row(blueprint: Blueprint) -> np.dtype[Any]:
    seen = dtype_of(Seen)
    return np.dtype(
        [
            (name, seen[name] if name in (seen.names or ()) else float)
            for name in units_of(blueprint)
        ]
    )


def new_ring(blueprint: Blueprint) -> NDArray[Any]:
    row = _row(blueprint)
    return np.zeros(max(_FEWEST_ROWS, _BYTES // row.itemsize), row)


@contextmanager
def new_record(path: Path, blueprint: Blueprint) -> Iterator[Any]:
    try:
        file = h5py.File(path, "x", locking=False)  # a share may have no locks
    except OSError:
        raise RigError(
            f"{path}: exists already, or cannot be written: choose another name"
        ) from None
    with file:
        row = _row(blueprint)
        for name, unit in units_of(blueprint).items():
            file.create_dataset(name, (0,), row[name], maxshape=(None,), chunks=(16384,)).attrs[
                "unit"
            ] = unit
        yield file


def copy_while_alive(loop: threading.Thread, trace: Trace, ring: NDArray[Any], file: Any) -> None:
    done, alive = 0, True
    while alive:
        loop.join(0.2)
        alive, traced = loop.is_alive(), trace.traced
        if file is None:
            continue
        rows = rows_between(ring, max(done, traced - len(ring)), traced)
        file.attrs["rows_lost"] = file.attrs.get("rows_lost", 0) + traced - done - len(rows)
        rows["run_time"][rows["run_time"] < -1e10] = np.nan
        for name in ring.dtype.names or ():
            dataset = file[name]
            dataset.resize((len(dataset) + len(rows),))
            dataset[len(dataset) - len(rows) :] = rows[name]
        file.flush()
        done = traced
