"""Opens a log. Nothing in it is trusted, and nothing in it is ever executed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError, printable
from rtctl.log.layout import Layout, qualified
from rtctl.log.model import BATCH, FORMAT, FORMAT_VERSION, Column, Event, Header, Recording, Revision, Signals

_NEEDED_ATTRIBUTES = ("status", "stop_reason", "rate", "simulated", "name", "paced")
_NEEDED_SIGNALS = (
    "tick",
    "time",
    "phase",
    "lateness",
    "work",
    "last",
    "request",
    "revision",
    "driver_status",
    "write_status",
)
_NEEDED_OF_AXIS = ("reference", "reference_rate", "position", "error", "velocity", "control", "disturbance", "output")
_MOST_TABLE_BYTES = 1 << 29


def read_log(path: Path) -> Recording:
    with _opened(path) as file:
        attributes = {key: _plain(value) for key, value in file.attrs.items()}
        if attributes.pop("format", None) != FORMAT:
            raise InputError(f"{path}: is an HDF5 file but not an rtctl log: name one written by `rtctl run`")
        version = attributes.pop("format_version")
        if version not in range(1, FORMAT_VERSION + 1):
            newer = f"has log format {printable(version)}, and this rtctl reads up to {FORMAT_VERSION}"
            raise InputError(f"{path}: {newer}: upgrade rtctl")
        datasets = dict(_datasets(file["signals"]))
        layout = Header(attributes, [], {}, []).layout
        needed = [*_NEEDED_SIGNALS, *(qualified(axis.name, name) for axis in layout.axes for name in _NEEDED_OF_AXIS)]
        needed += layout.further_signals
        missing = [n for n in _NEEDED_ATTRIBUTES if n not in attributes]
        if missing := missing + [n for n in needed if n not in datasets]:
            raise ValueError(f"{missing[0]} is missing")
        if not 0 < attributes["rate"] < math.inf:
            raise ValueError("its rate is not a positive number")
        lengths = {_length(name, dataset) for name, dataset in datasets.items()}
        if len(lengths) > 1 and attributes["status"] != "incomplete":
            raise ValueError("its signals differ in length")
        header = Header(
            attributes,
            [
                Column(name, d.dtype.str, 0, _plain(d.attrs["unit"]), h5py.check_enum_dtype(d.dtype))
                for name, d in datasets.items()
            ],
            {role: _kernel(group) for role, group in file["kernels"].items()},
            [_revision(file["parameters"][str(number)], layout) for number in range(max(1, len(file["parameters"])))],
            [Event(int(e[0]), float(e[1]), _plain(e[2]), _plain(e[3])) for e in file["events"][()]],
            {name: _table(name, dataset) for name, dataset in file.get("tables", {}).items()},
        )
        return Recording(header, _SignalsOnDisk(path, list(datasets), min(lengths)), path)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if not path.is_file():
        raise InputError(f"{path}: no such file: check the name; `rtctl run` writes to runs/ by default")
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: is not an HDF5 file: name a log written by `rtctl run`")
        with h5py.File(path, "r", rdcc_nbytes=0) as file:  # each chunk is read once
            yield file
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, IndexError) as error:
        raise InputError(f"{path}: is damaged ({printable(error)[:200]}): use another copy of it") from None


def _datasets(signals: Any) -> Iterator[tuple[str, Any]]:
    for name, member in signals.items():
        if isinstance(member, h5py.Group):
            yield from ((f"{name}.{inner}", dataset) for inner, dataset in member.items())
        else:
            yield name, member


def _table(name: str, dataset: Any) -> NDArray[np.float64]:
    sound = dataset.ndim == 2 and dataset.dtype == np.float64 and not dataset.external and not dataset.is_virtual
    if not sound or not 0 < dataset.nbytes <= _MOST_TABLE_BYTES:
        raise ValueError(f"{name} is not a table of numbers")
    return np.ascontiguousarray(dataset[()])


def _length(name: str, dataset: Any) -> int:
    if dataset.ndim != 1 or dataset.dtype.kind not in "fi" or dataset.external or dataset.is_virtual:
        raise ValueError(f"{name} is not a column of numbers")
    if dataset.chunks and dataset.id.get_num_chunks() * dataset.chunks[0] < len(dataset):
        raise ValueError(f"{name} lacks some of its rows")
    return len(dataset)


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _kernel(group: Any) -> dict[str, Any]:
    facts = {key: _plain(value) for key, value in group.attrs.items()}
    return facts | ({"source": _plain(group["source"][()])} if "source" in group else {})


def _revision(group: Any, layout: Layout) -> Revision:
    experiment, rig, changes = (str(_plain(group.attrs[key])) for key in ("experiment", "rig", "changes"))
    if not all(group[qualified(axis.name, "limits")]["conductance"][0] > 0 for axis in layout.axes):
        raise ValueError("its coil has no resistance")
    return Revision(experiment, rig, {name: record[:1] for name, record in group.items()}, changes)


class _SignalsOnDisk(Signals):
    """Reads on demand and keeps no file open."""

    def __init__(self, path: Path, names: list[str], rows: int) -> None:
        super().__init__(names, rows)
        self._given, self._folder = path, Path.cwd()
        self._read: dict[str, NDArray[Any]] = {}

    def batches(self, *names: str, size: int = 2 * BATCH) -> Iterator[dict[str, NDArray[Any]]]:
        with _opened(self._given if Path.cwd() == self._folder else self._folder / self._given) as file:
            datasets = {name: file["signals"][name.replace(".", "/")] for name in names}
            for first in range(0, self.rows, size):
                yield {name: dataset[first : min(first + size, self.rows)] for name, dataset in datasets.items()}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._read:
            self._read[name] = super().__getitem__(name)
        return self._read[name]
