"""Every record that a run's steps work on, and where each of its signals lies."""

from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Record, Sample
from rtctl.contract.block import Block
from rtctl.contract.frame import MOST_AXES, Frame, sample_of
from rtctl.contract.table import Table, bind, tables_in
from rtctl.errors import InputError
from rtctl.jit.record import address_of, copy_of, dtype_of, fields_of, memory_of, offset_of
from rtctl.kernels.signals.records import tables_of
from rtctl.log.layout import RUN_SIGNALS, AxisLayout, Layout, Node, qualified
from rtctl.log.model import Column
from rtctl.realtime.channels import Passing
from rtctl.realtime.cycles import Command
from rtctl.realtime.limits import Guard
from rtctl.realtime.oscillation import TurnCount
from rtctl.realtime.steps import Beat, Blame
from rtctl.runner.engine.program import Program, sources_in
from rtctl.units.quantities import AxisUnits

MOST_SIGNALS = 1000  # their names must fit the description of a ring
TURN_COUNT = "(turns)"  # a role that no axis or block can have
_FLOAT = np.dtype(np.float64).str


class _Place(NamedTuple):
    name: str
    address: int
    dtype: str
    unit: str
    labels: dict[str, int] | None = None
    logged: bool = True


def address_in(record: Record, field: str, element: int = 0) -> int:
    return address_of(record) + offset_of(record, field) + 8 * element


def command_roles(layout: Layout) -> dict[str, tuple[Node, str]]:
    """The oscillation guard follows each output of a block that reads nothing but the time.

    Returns that block and that signal, by the role of the guard's state for it.
    """
    sources = [node for node in layout.blocks if all(wire.signal == "time" for wire in node.wires)]
    signals = [(node, node.signal(port.name)) for node in sources for port in node.outputs]
    return {f"{TURN_COUNT}.{signal}": (node, signal) for node, signal in signals}


class Memory:
    def __init__(self, program: Program, signals_type: type[Record]) -> None:
        self.program = program
        layout = program.layout
        self.records = {role: copy_of(record) for role, record in program.records.items()}
        self.states = {role: kernel.state() for role, kernel in program.kernels.items()}
        self.states |= {qualified(axis.name, "limits"): Guard() for axis in layout.axes}
        self.states |= {role: Passing() for role in self.records if role not in self.states}
        self.states |= {role: Command() for role in command_roles(layout)}
        self.states[TURN_COUNT] = TurnCount()
        self.ports = {
            role: kernel.ports()
            for role, kernel in program.kernels.items()
            if isinstance(kernel, Block)
        }
        self.beats = {
            every: Beat(every=every) for every in sorted({node.every for node in layout.blocks})
        }
        self.frame, self.blame = Frame(), Blame()
        self.samples = {
            axis.name: sample_of(self.frame, index) for index, axis in enumerate(layout.axes)
        }
        self.lead = sample_of(self.frame, 0)
        size = dtype_of(signals_type).itemsize
        driver_memory = np.zeros(MOST_AXES * size, np.uint8)
        self.driver_signals = [
            signals_type.over(driver_memory, index * size) for index in range(len(layout.axes))
        ]
        self._driver_memory, self._kept = driver_memory, np.zeros(1, np.int64)
        self.sums: dict[str, Record] = {}  # by axis, if the tick is to count its metrics
        for name in self._tables.keys() & program.tables.keys() if program.tables else ():
            bind(self._tables[name], program.tables[name])
        self.begin()

    @property
    def arrays(self) -> list[NDArray[Any]]:
        """All of it."""
        records = [self.frame, self.blame]
        records += [
            own
            for part in (self.records, self.states, self.ports, self.beats, self.sums)
            for own in part.values()
        ]
        return [*map(memory_of, records), self._driver_memory]

    def begin(self) -> None:
        """Before the first tick: what follows from the parameters."""
        for name, sample in self.samples.items():
            limits = memory_of(self.records[qualified(name, "limits")])
            sample.tick, sample.period, sample.output = (
                -1,
                1 / self.program.rate,
                limits["safe_output"][0],
            )
            self.guard(name).coil_heat = limits["initial_heat"][0]
        for index, channel in enumerate(self.program.layout.outputs):
            self.frame.outputs[index] = memory_of(self.records[f"outputs.{channel.name}"])["safe"][
                0
            ]

    def guard(self, axis: str) -> Guard:
        guard = self.states[qualified(axis, "limits")]
        assert isinstance(guard, Guard)
        return guard

    def address(self, signal: str) -> int:
        """Raises `KeyError` unless there is such a signal, and it is a float."""
        if (place := self._places[signal]).dtype != _FLOAT:
            raise KeyError(signal)
        return place.address

    def wire_ends(self, node: Node) -> list[tuple[int, int]]:
        """The addresses of each wire's signal and port. A block's ports are its own; any other step's is its state."""
        record = self.ports.get(node.role) or self.states[node.role]
        for wire in node.wires:
            if not 0 <= 8 * wire.element < fields_of(record)[wire.port].dtype.itemsize:
                raise ValueError(f"{wire.port} has no element {wire.element}")
        return [
            (self.address(wire.signal), address_in(record, wire.port, wire.element))
            for wire in node.wires
        ]

    def check_wires(self) -> None:
        """For a layout from a log, which is not trusted. Raises `KeyError`, `ValueError` or `TypeError`."""
        for node in self.program.layout.nodes:
            self.wire_ends(node)
            if node.every < 1:
                raise ValueError(f"{node.role} never runs")

    @cached_property
    def _tables(self) -> dict[str, Table]:
        places: dict[str, Table] = {}
        for role, record in self.records.items():
            places |= {f"{role}.{name}": getattr(record, name) for name in tables_in(record)}
            for name, source in sources_in(role, record).items():
                places |= tables_of(source, name)
        return places

    @cached_property
    def parameter_words(self) -> NDArray[np.int64]:
        """Where each word of the parameters goes in a live change. Those that describe a table go nowhere."""
        words = _words(self.records.values())
        words[np.isin(words, _words(self._tables.values()))] = self._kept.ctypes.data
        return words

    @cached_property
    def state_words(self) -> NDArray[np.int64]:
        """All that one tick leaves for the next, but the port's."""
        layout = self.program.layout
        records = [*self.samples.values(), self.blame, *self.states.values(), *self.ports.values()]
        words = [_words([*records, *self.beats.values()])]
        for field, channels in (("inputs", layout.inputs), ("outputs", layout.outputs)):
            words.append(address_in(self.frame, field) + 8 * np.arange(len(channels)))
        return np.concatenate(words)

    @cached_property
    def _places(self) -> dict[str, _Place]:
        places: dict[str, _Place] = {}
        axes = zip(self.program.layout.axes, self.driver_signals, strict=True)
        for place in (
            *(place for axis in axes for place in self._places_of_axis(*axis)),
            *self._further_places(),
        ):
            if place.name not in places or (place.logged and not places[place.name].logged):
                places[place.name] = place
            elif place.logged:
                raise InputError(f"the signal {place.name} has a name that is taken: rename it")
        return places

    def _places_of_axis(self, axis: AxisLayout, driver_signals: Record) -> Iterator[_Place]:
        units, sample = AxisUnits(axis.position_unit, axis.output_unit), self.samples[axis.name]
        # A block, a channel or a driver's signal that is called `applied` keeps that name.
        taken = {signal.partition(".")[0] for signal in self.program.layout.further_signals}
        taken |= {qualified(axis.name, field) for field in fields_of(driver_signals)}
        for place in _places_in(sample, "", units):
            if place.name == "applied" and qualified(axis.name, "applied") in taken:
                continue
            if place.name not in RUN_SIGNALS:
                yield place._replace(name=qualified(axis.name, place.name))
            elif address_of(sample) == address_of(self.lead):
                yield place
        parts = [("", driver_signals, units.at_pins), ("", self.guard(axis.name), units)]
        for role in ("hold", "differentiator", "controller", "filters"):
            if state := self.states.get(qualified(axis.name, role)):
                parts.append((f"{role}_", state, units))
        for prefix, record, its_units in parts:
            yield from (
                place
                for place in _places_in(record, qualified(axis.name, prefix), its_units)
                if place.logged
            )

    def _further_places(self) -> Iterator[_Place]:
        layout = self.program.layout
        if any(layout.trip_sources):
            labels = {
                name or f"({number})": number for number, name in enumerate(layout.trip_sources)
            }
            yield _Place("trip_source", address_of(self.blame), np.dtype(np.int64).str, "", labels)
        if self.program.has_users_code:
            yield from _places_in(self.frame.bad_index, "", AxisUnits())
        for field, channels in (("inputs", layout.inputs), ("outputs", layout.outputs)):
            for index, (name, unit) in enumerate(channels):
                yield _Place(name, address_in(self.frame, field, index), _FLOAT, unit)
        for node in layout.blocks:
            block = self.program.kernels[node.role]
            assert isinstance(block, Block)
            for index, (port, unit) in enumerate(node.outputs):
                field, element = block.place_of(port, index)
                yield _Place(
                    node.signal(port),
                    address_in(self.ports[node.role], field, element),
                    _FLOAT,
                    unit,
                )
            states = _places_in(
                self.states[node.role], f"{node.role.removeprefix('blocks.')}_", AxisUnits()
            )
            yield from (place for place in states if place.logged)

    def lay_out_row(
        self, only: Collection[str] | None = None
    ) -> tuple[list[Column], NDArray[np.int64]]:
        """The log's columns, and the address of each word of a row."""
        words: dict[int, int] = {}  # from a word's address to its offset in the row
        columns = []
        for place in self._places.values():
            if place.logged and (only is None or place.name in only):
                word, within = divmod(place.address, 8)
                offset = words.setdefault(8 * word, 8 * len(words)) + within
                columns.append(Column(place.name, place.dtype, offset, place.unit, place.labels))
        if len(columns) > MOST_SIGNALS:
            mend = "use fewer blocks, or mark fields of their states as Scratch"
            raise InputError(
                f"the run would log {len(columns)} signals, and the limit is {MOST_SIGNALS}: {mend}"
            )
        return columns, np.array(list(words), np.int64)


def _places_in(record: Record, prefix: str, units: AxisUnits) -> Iterator[_Place]:
    base, layout = address_of(record), dtype_of(record).fields
    assert layout is not None
    for name, field in fields_of(record).items():
        if field.logged or isinstance(record, Sample):
            unit = units.of(field.unit)
            yield _Place(
                prefix + name,
                base + layout[name][1],
                field.dtype.str,
                unit,
                field.labels,
                field.logged,
            )


def _words(records: Iterable[Any]) -> NDArray[np.int64]:
    spans = [(address_of(record), dtype_of(record).itemsize) for record in records]
    return np.concatenate(
        [np.arange(address, address + size, 8) for address, size in [(0, 0), *spans]]
    )
