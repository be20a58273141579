"""What a log holds, in memory or on disk."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.log.alerts import describe_alerts
from rtctl.log.layout import RUN_SIGNALS, Layout, parse_layout, qualified

FORMAT = "rtctl-log"
FORMAT_VERSION = 2  # it only adds to 1
BATCH = 16384  # rows handled at a time, so that memory does not grow with a run's length
PHASES = ("approach", "experiment", "park")
EXPERIMENT = PHASES.index("experiment")


class Column(NamedTuple):
    name: str
    dtype: str
    offset: int  # in a row of the ring
    unit: str
    labels: dict[str, int] | None


class Event(NamedTuple):
    tick: int
    time: float
    kind: str
    detail: str


@dataclass(frozen=True)
class Revision:
    """The parameters in force from the start, or from one live change on."""

    experiment: str  # resolved, as YAML
    rig: str
    records: dict[str, NDArray[Any]]  # the numbers as they ran
    changes: str = ""


@dataclass
class Header:
    """All of a log but its rows."""

    attributes: dict[str, Any]
    columns: list[Column]
    kernels: dict[str, dict[str, Any]]
    revisions: list[Revision]
    events: list[Event] = field(default_factory=list)
    tables: dict[str, NDArray[np.float64]] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return parse_layout(self.attributes["layout"]) if "layout" in self.attributes else Layout()


def note_warnings(header: Header, warnings: Sequence[str]) -> None:
    """Those from before the first tick."""
    if warnings:
        header.attributes["warnings"] = "\n".join(warnings).encode(errors="replace").decode()


def warnings_in(header: Header) -> list[str]:
    before = str(header.attributes.get("warnings", "")).splitlines()
    return before + [event.detail for event in list(header.events) if event.kind == "warning"]


def row_dtype(columns: list[Column]) -> np.dtype[Any]:
    size = max(column.offset for column in columns) // 8 * 8 + 8
    names, formats, offsets, *_ = zip(*columns, strict=True)
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": size})


def of_axis(rows: Any, axis: str) -> Any:
    """Rows, or one row, under the names that they would have if that axis were the only one. Not a copy."""
    return np.asarray(rows).view(_axis_dtype(rows.dtype, axis))[()] if axis else rows


@lru_cache(maxsize=64)
def _axis_dtype(row: np.dtype[Any], axis: str) -> np.dtype[Any]:
    assert row.fields is not None
    kept = {
        name: field
        for name, field in row.fields.items()
        if name in RUN_SIGNALS or name.startswith(f"{axis}.")
    }
    names = [name.removeprefix(f"{axis}.") for name in kept]
    formats, offsets = ([field[part] for field in kept.values()] for part in (0, 1))
    fields = {"names": names, "formats": formats, "offsets": offsets, "itemsize": row.itemsize}
    return np.dtype(fields)  # type: ignore[call-overload,no-any-return]


class Signals(Mapping[str, NDArray[Any]]):
    """Each signal by name, as a NumPy array with one value per tick."""

    def __init__(self, names: list[str], rows: int) -> None:
        self._names = names
        self.rows = rows

    def batches(self, *names: str, size: int = 4 * BATCH) -> Iterator[dict[str, NDArray[Any]]]:
        """The named signals, `size` rows at a time."""
        raise NotImplementedError

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._names:
            raise KeyError(f"no signal {name!r}; there are: {', '.join(self._names)}")
        whole = list(self.batches(name, size=max(self.rows, 1)))
        return whole[0][name] if whole else np.empty(0)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class SignalsInMemory(Signals):
    def __init__(self, rows: NDArray[Any]) -> None:
        super().__init__(list(rows.dtype.names or ()), len(rows))
        self._rows = rows

    def batches(self, *names: str, size: int = BATCH // 4) -> Iterator[dict[str, NDArray[Any]]]:
        for first in range(0, self.rows, size):
            yield {name: self._rows[name][first : first + size] for name in names}


@dataclass(frozen=True)
class Recording:
    header: Header = field(repr=False)
    signals: Signals = field(repr=False)
    path: Path | None = None

    @property
    def status(self) -> str:
        """completed, stopped, tripped, fault or incomplete."""
        return str(self.header.attributes["status"])

    @property
    def stop_reason(self) -> str:
        return str(self.header.attributes["stop_reason"])

    @property
    def rate(self) -> float:
        return float(self.header.attributes["rate"])

    @property
    def simulated(self) -> bool:
        return bool(self.header.attributes["simulated"])

    @property
    def name(self) -> str:
        """The experiment's name."""
        return str(self.header.attributes["name"])

    @property
    def events(self) -> list[Event]:
        return self.header.events

    @property
    def warnings(self) -> list[str]:
        """From the rig file, the rehearsal, and the guards that warn without tripping."""
        return warnings_in(self.header)

    @property
    def units(self) -> dict[str, str]:
        return {column.name: column.unit for column in self.header.columns}


class EventFinder:
    """Notes phase changes, live changes and the guards' warnings in the header as rows pass by."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._axes = {qualified(axis.name, "guard_alerts"): axis for axis in header.layout.axes}
        self._before = {"phase": -1, "revision": 0} | dict.fromkeys(self._axes, 0)

    def scan(self, rows: NDArray[Any]) -> None:
        found = []
        for name in self._before.keys() & set(rows.dtype.names or ()):
            values = rows[name]
            # Each only ever rises, so bisection finds each change without reading every row.
            while (index := bisect_right(values, self._before[name])) < len(values):
                row = rows[index]
                found += [
                    Event(int(row["tick"]), float(row["time"]), *event)
                    for event in self._events(name, row)
                ]
                self._before[name] = int(values[index])
        self._header.events.extend(sorted(found))

    def _events(self, name: str, row: Any) -> list[tuple[str, str]]:
        revision = self._header.revisions[row["revision"]]
        if name == "phase":
            return [("phase", PHASES[row["phase"]])]
        if name == "revision":
            return [("change", revision.changes)]
        new, axis = int(row[name]) & ~self._before[name], self._axes[name]
        limits = revision.records[qualified(axis.name, "limits")]
        return [
            ("warning", text)
            for text in describe_alerts(new, of_axis(row, axis.name), limits, axis)
        ]
