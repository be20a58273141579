"""Opens a log. Nothing in it is trusted, and nothing in it is ever executed."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from rtctl.errors import InputError, printable
from rtctl.log.checksums import Checksums, read_checksums
from rtctl.log.claims import Claims, member, members
from rtctl.log.hdf5 import open_hdf5
from rtctl.log.integrity import CheckedFile, Damage, DamagedLog
from rtctl.log.layout import Layout, qualified
from rtctl.log.model import (
    BATCH,
    FORMAT,
    FORMAT_VERSION,
    Column,
    Event,
    Header,
    Recording,
    Revision,
    Signals,
)
from rtctl.paths import usable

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
_NEEDED_OF_AXIS = (
    "reference",
    "reference_rate",
    "position",
    "error",
    "velocity",
    "control",
    "disturbance",
    "output",
)
_MOST_TABLE_BYTES = 1 << 29
_EVENTS_AT_A_TIME = 16


def read_log(path: Path) -> Recording:
    with _opened(path) as file:
        attributes = _attributes(path, file, file.attrs)
        claims = Claims(path)
        datasets = dict(_datasets(member(file, "signals"), claims))
        layout = Header(attributes, [], {}, []).layout
        needed = [
            *_NEEDED_SIGNALS,
            *(qualified(axis.name, name) for axis in layout.axes for name in _NEEDED_OF_AXIS),
        ]
        needed += layout.further_signals
        missing = [n for n in _NEEDED_ATTRIBUTES if n not in attributes]
        if missing := missing + [n for n in needed if n not in datasets]:
            raise ValueError(f"{missing[0]} is missing")
        if not 0 < attributes["rate"] < math.inf:
            raise ValueError("its rate is not a positive number")
        lengths = {_length(name, dataset) for name, dataset in datasets.items()}
        if len(lengths) > 1 and attributes["status"] != "incomplete":
            raise ValueError("its signals differ in length")
        parameters = member(file, "parameters")
        tables = members(member(file, "tables")) if "tables" in file else {}
        header = Header(
            attributes,
            [
                Column(
                    name, d.dtype.str, 0, _plain(d.attrs["unit"]), h5py.check_enum_dtype(d.dtype)
                )
                for name, d in datasets.items()
            ],
            {
                role: _kernel(group, claims)
                for role, group in members(member(file, "kernels")).items()
            },
            [
                _revision(member(parameters, str(number)), layout, claims)
                for number in range(max(1, len(parameters)))
            ],
            _events(member(file, "events"), claims),
            {name: _table(name, dataset, claims) for name, dataset in tables.items()},
        )
        return Recording(
            header, _SignalsOnDisk(path, header, min(lengths), read_checksums(file, claims)), path
        )


def read_summary(path: Path, keys: Iterable[str]) -> tuple[dict[str, Any], bytes, str, str]:
    """Those attributes, the stored summary, the experiment and the rig. Nothing else is read, or checked."""
    with _opened(path) as file:
        attributes = _attributes(
            path, file, (key for key in ("format", "format_version", *keys) if key in file.attrs)
        )
        summary, first = (
            Claims(path).whole("summary", member(file, "summary")),
            member(member(file, "parameters"), "0"),
        )
        return (
            attributes,
            summary.tobytes(),
            str(_plain(first.attrs["experiment"])),
            str(_plain(first.attrs["rig"])),
        )


def _attributes(path: Path, file: Any, keys: Iterable[str]) -> dict[str, Any]:
    stored = file.attrs
    attributes = {key: _plain(stored[key]) for key in keys}
    if attributes.pop("format", None) != FORMAT:
        raise InputError(
            f"{path}: is an HDF5 file but not an rtctl log: name one written by `rtctl run`"
        )
    version = attributes.pop("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        newer = f"has log format {printable(version)}, and this rtctl reads up to {FORMAT_VERSION}"
        raise InputError(f"{path}: {newer}: upgrade rtctl")
    return attributes


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    if not usable(path).is_file():
        raise InputError(
            f"{path}: no such file: check the name; `rtctl run` writes to runs/ by default"
        )
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: is not an HDF5 file: name a log written by `rtctl run`")
        with open_hdf5(path) as file:
            yield file
    except (
        OSError,
        ValueError,
        TypeError,
        RuntimeError,
        AttributeError,
        LookupError,
        OverflowError,
    ) as error:
        refuse_if_locked(path, error)
        raise InputError(
            f"{path}: is damaged ({printable(error)[:200]}): use another copy of it"
        ) from None


def refuse_if_locked(path: Path, error: Exception) -> None:
    """Reading past the lock would not be sound: its holder may be halfway through a change."""
    if isinstance(error, BlockingIOError) or "unable to lock file" in str(error):
        raise InputError(
            f"{path}: is open for writing in another program: close it there, or open it read-only"
        )
    if "already open for write" in str(error):
        mend = "close it there. If that program has died, clear its mark with `h5clear -s`"
        raise InputError(f"{path}: is marked as open for writing in another program: {mend}")


def _datasets(signals: Any, claims: Claims) -> Iterator[tuple[str, Any]]:
    for name, found in members(signals).items():
        grouped = isinstance(found, h5py.Group)
        datasets = (
            {f"{name}.{inner}": own for inner, own in members(found).items()}
            if grouped
            else {name: found}
        )
        for signal, dataset in datasets.items():
            claims.streamed(signal, dataset)
            yield signal, dataset


def _events(dataset: Any, claims: Claims) -> list[Event]:
    """A few at a time, because the length of their texts is known only once they are read."""
    claims.streamed("events", dataset)
    events: list[Event] = []
    # Texts are never compressed, so an event takes at least this much of the file.
    room = claims.held - dataset.size * dataset.dtype.itemsize // 2
    for first in range(0, len(dataset), _EVENTS_AT_A_TIME):
        if room < 0 or dataset.ndim != 1:
            raise ValueError("events claims more than the file can hold")
        for tick, time, kind, detail in dataset[first : first + _EVENTS_AT_A_TIME]:
            events.append(Event(int(tick), float(time), _plain(kind), _plain(detail)))
            room -= len(detail) // 2
    return events


def _table(name: str, dataset: Any, claims: Claims) -> NDArray[np.float64]:
    if dataset.ndim != 2 or dataset.dtype != np.float64 or 0 in dataset.shape:
        raise ValueError(f"{name} is not a table of numbers")
    return np.ascontiguousarray(claims.whole(name, dataset, _MOST_TABLE_BYTES))


def _length(name: str, dataset: Any) -> int:
    if dataset.ndim != 1 or dataset.dtype.kind not in "fi":
        raise ValueError(f"{name} is not a column of numbers")
    return len(dataset)


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _kernel(group: Any, claims: Claims) -> dict[str, Any]:
    facts = {key: _plain(value) for key, value in group.attrs.items()}
    if "source" not in group:
        return facts
    if (source := member(group, "source")).shape != ():
        raise ValueError("a kernel's source is not one text")
    return facts | {"source": _plain(claims.whole("source", source))}


def _revision(group: Any, layout: Layout, claims: Claims) -> Revision:
    experiment, rig, changes = (
        str(_plain(group.attrs[key])) for key in ("experiment", "rig", "changes")
    )
    records = {name: claims.whole(name, record)[:1] for name, record in members(group).items()}
    if not all(
        records[qualified(axis.name, "limits")]["conductance"][0] > 0 for axis in layout.axes
    ):
        raise ValueError("its coil has no resistance")
    return Revision(experiment, rig, records, changes)


class SignalsInFile(Signals):
    """Of a file that is open."""

    def __init__(self, file: Any, names: list[str], rows: int) -> None:
        super().__init__(names, rows)
        self._file = file

    def batches(self, *names: str, size: int = 2 * BATCH) -> Iterator[dict[str, NDArray[Any]]]:
        datasets = {name: self._file["signals"][name.replace(".", "/")] for name in names}
        for first in range(0, self.rows, size):
            yield {
                name: dataset[first : min(first + size, self.rows)]
                for name, dataset in datasets.items()
            }


@dataclass(eq=False, repr=False)
class _SignalsOnDisk(Signals):
    """Reads on demand, checks what it reads, and keeps no file open."""

    path: Path
    header: Header
    rows: int
    checksums: Checksums | None
    salvaged: frozenset[str] = (
        frozenset()
    )  # these signals are floats, with NaN where they are damaged

    def __post_init__(self) -> None:
        super().__init__([column.name for column in self.header.columns], self.rows)
        self._folder = Path.cwd()
        self._read: dict[str, NDArray[Any]] = {}

    @contextmanager
    def _checked(self) -> Iterator[CheckedFile]:
        with _opened(self.path if Path.cwd() == self._folder else self._folder / self.path) as file:
            yield CheckedFile(file, self.header, self.rows, self.checksums)

    def batches(self, *names: str, size: int = 2 * BATCH) -> Iterator[dict[str, NDArray[Any]]]:
        with self._checked() as file:
            for first in range(0, self.rows, size):
                end = min(first + size, self.rows)
                yield {name: self._sound(file, name, first, end) for name in names}

    def _sound(self, file: CheckedFile, name: str, first: int, end: int) -> NDArray[Any]:
        values, damages = file.read(name, first, end)
        if name in self.salvaged:
            values = values.astype(float)
            for damage in damages:
                values[max(damage.first - first, 0) : damage.end - first] = math.nan
        elif damages:
            raise DamagedLog(self.path, damages[0])
        return values

    def damages(self) -> list[Damage]:
        with self._checked() as file:
            return list(file.damages(self))

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._read:
            self._read[name] = super().__getitem__(name)
        return self._read[name]


def damages_in(log: Recording) -> list[Damage]:
    """Reads every signal."""
    return log.signals.damages() if isinstance(log.signals, _SignalsOnDisk) else []


def accepting_edits(log: Recording) -> Recording:
    """The same log, whose signals may have been changed through HDF5."""
    signals = log.signals
    if not isinstance(signals, _SignalsOnDisk) or signals.checksums is None:
        return log
    return replace(log, signals=replace(signals, checksums=replace(signals.checksums, edited=True)))


def salvaged(log: Recording) -> tuple[Recording, list[str]]:
    """The log with NaN where it is damaged, and a warning for each signal that has lost rows."""
    lost: dict[str, list[Damage]] = {}
    for damage in damages_in(log):
        lost.setdefault(damage.signal, []).append(damage)
    if not isinstance(log.signals, _SignalsOnDisk) or not lost:
        return log, []
    warnings = [
        f"{name} is damaged: {sum(d.end - d.first for d in damages):,} rows are NaN, "
        f"the first being row {damages[0].first} and the last row {damages[-1].end - 1}"
        for name, damages in lost.items()
    ]
    columns = [
        c._replace(dtype="f8", labels=None) if c.name in lost else c for c in log.header.columns
    ]
    signals = replace(log.signals, salvaged=frozenset(lost))
    return Recording(replace(log.header, columns=columns), signals, log.path), warnings
