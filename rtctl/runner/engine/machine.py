"""Wires a program and a port into the tick."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Nothing, Port, Record, Sample
from rtctl.contract.compiler import Compiled
from rtctl.contract.record import address_of, dtype_of, fields_of, memory_of, offset_of
from rtctl.errors import InputError
from rtctl.log.model import Column, row_dtype
from rtctl.realtime import pacing, tick
from rtctl.realtime.limits import Guard
from rtctl.realtime.ring import Exchange, Ring
from rtctl.runner.engine.program import Program

_NEVER = -(2**62)


class Machine:
    """Owns every record that the compiled loop points to. Making one compiles nothing."""

    def __init__(self, program: Program, signals_type: type[Record]) -> None:
        self.program = program
        self.records = {role: copy.deepcopy(record) for role, record in program.records.items()}
        self.states = {role: kernel.state() for role, kernel in program.kernels.items()}
        self.sample = Sample(period=1 / program.rate, output=program.limits.safe_output)
        # Logs from before kernels got a copy replay as they ran: on the sample itself.
        self._copy = Sample() if program.limits.shielded else self.sample
        self.signals = signals_type()
        self.guard = Guard(coil_heat=program.limits.initial_heat)
        self.wiring = tick.Wiring(copy=address_of(self._copy))
        self.exchange = Exchange()
        self._kept: list[Any] = []
        self._lay_out_row()
        self._targets = np.array([word for record in self.records.values() for word in _words(record)], np.int64)
        self.mailbox = np.zeros(len(self._targets), np.int64)
        self._stateful = [self.sample, self.guard, *self.states.values()]
        self._states = np.array([word for record in self._stateful for word in _words(record)], np.int64)
        self.outbox = np.zeros(len(self._states), np.int64)

    def _lay_out_row(self) -> None:
        parts: list[tuple[str, Record]] = [("", self.sample), ("", self.signals), ("", self.guard)]
        parts += [(f"{role}_", state) for role, state in self.states.items() if role != "schedule"]
        words: dict[int, int] = {}  # from a word's address to its offset in the row
        columns: dict[str, Column] = {}
        for prefix, record in parts:
            for name, field in fields_of(record).items():
                if not field.logged:
                    continue
                if prefix + name in columns:
                    raise InputError(f"the driver's signal {prefix + name} has a name that is taken: rename it")
                word, within = divmod(address_of(record) + offset_of(record, name), 8)
                offset = words.setdefault(8 * word, 8 * len(words)) + within
                columns[prefix + name] = Column(prefix + name, field.dtype.str, offset, field.unit, field.labels)
        self._sources = np.array(list(words), np.int64)
        self.columns = list(columns.values())
        self.row = row_dtype(self.columns)

    def connect(self, port: Port, *, timed: bool) -> None:
        """Compiles, or loads, all that will run. The clock is the port's; without one there is no waiting."""
        for role, kernel in self.program.kernels.items():
            self.hook(role, kernel.step, self.records[role], self.states[role])
        self.hook("read", port.read, port.state, self.signals)
        self.hook("write", port.write, port.state, self.signals)
        self.hook("wait", port.wait or pacing.unpaced, port.state, self.signals)
        self.wiring.timed = timed
        self.run(until=0)

    def hook(self, name: str, function: Compiled, first: Record, second: Record | None = None) -> None:
        second = second or Nothing()
        self._kept += [function, first, second]
        setattr(self.wiring, name, tick.hook_of(function, first, second))

    def write_into(self, rows: NDArray[Any], *, reserve: int = _NEVER) -> None:
        """`rows` is the ring. The run parks when no more than `reserve` of them are free."""
        self.rows = rows
        self.wiring.ring = Ring(
            rows=rows.ctypes.data,
            capacity=len(rows),
            reserve=reserve,
            sources=self._sources.ctypes.data,
            width=len(self._sources),
            mailbox=self.mailbox.ctypes.data,
            targets=self._targets.ctypes.data,
            mailbox_width=len(self._targets),
            outbox=self.outbox.ctypes.data,
            states=self._states.ctypes.data,
            outbox_width=len(self._states),
        )

    def revise(self, number: int, records: Mapping[str, Record]) -> None:
        """Posts new parameters, which the next tick takes over whole."""
        self.mailbox[:] = _gather(records[role] for role in self.records)
        self.exchange.revision = number

    def adopt_mailbox(self) -> None:
        """Before the first tick: runs on the parameters that another process has posted, not on its own."""
        _scatter(self.mailbox, self.records.values())
        self.guard.coil_heat = memory_of(self.records["limits"])["initial_heat"][0]

    def state(self) -> NDArray[np.int64]:
        """All that one tick leaves for the next, but the port's. A running loop gives the same in `outbox`."""
        return _gather(self._stateful)

    def restore(self, state: NDArray[np.int64]) -> None:
        _scatter(state, self._stateful)
        self.sample.revision = self.exchange.revision

    def run(self, until: int) -> None:
        self.wiring.until = until
        tick.run(self.wiring, self.exchange, self.records["limits"], self.guard, self.sample)

    @property
    def ended(self) -> bool:
        return bool(self.sample.trip or self.sample.last)

    def advance(self, rows: int) -> NDArray[Any]:
        """Runs up to `rows` more ticks, stopping at the ring's end, and gives their rows; not a copy."""
        first, slot = self.exchange.written, self.wiring.ring.slot
        self.run(first + min(rows, len(self.rows) - slot))
        return self.rows[slot : slot + self.exchange.written - first]

    def batches(self, size: int = 4096, until: int | None = None) -> Iterator[NDArray[Any]]:
        """Runs to the end, or to row `until`. Python gets a turn between batches, so Ctrl-C works."""
        while not self.ended and (until is None or self.exchange.written < until):
            yield self.advance(size if until is None else min(size, until - self.exchange.written))


def _words(record: Record) -> range:
    return range(address_of(record), address_of(record) + dtype_of(record).itemsize, 8)


def _gather(records: Iterable[Record]) -> NDArray[np.int64]:
    return np.concatenate([memory_of(record).view(np.int64) for record in records])


def _scatter(words: NDArray[np.int64], records: Iterable[Record]) -> None:
    for record in records:
        memory = memory_of(record).view(np.int64)
        memory[:], words = words[: len(memory)], words[len(memory) :]
