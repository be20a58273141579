"""Wires a program and a port into the tick."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Nothing, Port, Record
from rtctl.jit.compiler import Compiled
from rtctl.jit.record import memory_of
from rtctl.log.model import Column, row_dtype
from rtctl.realtime import pacing, tick
from rtctl.realtime.ring import Exchange, Ring, gather, scatter
from rtctl.realtime.steps import hook_of
from rtctl.runner.engine.assembly import Assembly, Stand
from rtctl.runner.engine.endless import unless_endless
from rtctl.runner.engine.memory import Memory
from rtctl.runner.engine.program import Program

_NEVER = -(2**62)


class Machine:
    """Owns all that the compiled loop points to. Making one compiles nothing."""

    def __init__(self, program: Program, signals_type: type[Record]) -> None:
        self.program = program
        self.memory = Memory(program, signals_type)
        self.sample = self.memory.lead
        self.wiring = tick.Wiring(axes=len(program.layout.axes))
        self.exchange = Exchange()
        self.has_users_code = program.has_users_code
        self._kept: list[Any] = []

    @cached_property
    def _row(self) -> tuple[list[Column], NDArray[np.int64]]:
        return self.memory.lay_out_row()

    @property
    def columns(self) -> list[Column]:
        return self._row[0]

    @cached_property
    def row(self) -> np.dtype[Any]:
        return row_dtype(self.columns)

    @cached_property
    def mailbox(self) -> NDArray[np.int64]:
        return np.zeros(len(self.memory.parameter_words), np.int64)

    @cached_property
    def outbox(self) -> NDArray[np.int64]:
        return np.zeros(len(self.memory.state_words), np.int64)

    def present_row(self) -> Any:
        """That of the latest tick, whether a ring has it or not."""
        return gather(self._row[1]).view(self.row)[0]

    def connect(
        self, port: Port, *, timed: bool, schedule: Callable[[int], Stand] | None = None
    ) -> None:
        """Compiles, or loads, all that will run. The clock is the port's; without one there is no waiting."""
        for name, function in (
            ("read", port.read),
            ("write", port.write),
            ("wait", port.wait or pacing.unpaced),
        ):
            self.hook(name, function, port.state, self.memory.driver_signals[0])
        self.assembly = steps = Assembly(self.memory, schedule)
        self.wiring.sensing, self.wiring.control, self.wiring.safe = (
            steps.sensing,
            steps.control,
            steps.safe,
        )
        self.wiring.timed = timed
        self.run(until=0)

    def hook(
        self, name: str, function: Compiled, first: Record, second: Record | None = None
    ) -> None:
        """For `wait`, `read` or `write`."""
        second = second or Nothing()
        self._kept += [function, first, second]
        setattr(self.wiring, name, hook_of(function, first, second, self.memory.frame))

    def write_into(self, rows: NDArray[Any], *, reserve: int = _NEVER) -> None:
        """`rows` is the ring. The run parks when no more than `reserve` of them are free."""
        self.rows = rows
        self.wiring.ring = Ring(
            rows=rows.ctypes.data,
            capacity=len(rows),
            reserve=reserve,
            sources=self._row[1].ctypes.data,
            width=len(self._row[1]),
            mailbox=self.mailbox.ctypes.data,
            targets=self.memory.parameter_words.ctypes.data,
            mailbox_width=len(self.mailbox),
            outbox=self.outbox.ctypes.data,
            states=self.memory.state_words.ctypes.data,
            outbox_width=len(self.outbox),
        )

    def revise(self, number: int, records: Mapping[str, Record]) -> None:
        """Posts new parameters, which the next tick takes over whole."""
        self.mailbox[:] = np.concatenate(
            [memory_of(records[role]).view(np.int64) for role in self.memory.records]
        )
        self.exchange.revision = number

    def adopt_mailbox(self) -> None:
        """Before the first tick: runs on the parameters that another process has posted, not on its own."""
        scatter(self.mailbox, self.memory.parameter_words)
        self.memory.begin()

    def state(self) -> NDArray[np.int64]:
        """All that one tick leaves for the next, but the port's. A running loop gives the same in `outbox`."""
        return gather(self.memory.state_words)

    def restore(self, state: NDArray[np.int64]) -> None:
        scatter(state, self.memory.state_words)
        self.sample.revision = self.exchange.revision

    def run(self, until: int) -> None:
        self.wiring.until = until
        tick.run(self.wiring, self.exchange, self.memory.blame, self.memory.frame)

    @property
    def ended(self) -> bool:
        return bool(self.sample.trip or self.sample.last)

    def advance(self, rows: int) -> NDArray[Any]:
        """Runs up to `rows` more ticks, stopping at the ring's end, and gives their rows; not a copy."""
        first, slot = self.exchange.written, self.wiring.ring.slot
        ticks = partial(self.run, first + min(rows, len(self.rows) - slot))
        if self.has_users_code:
            unless_endless(
                ticks, lambda: self.exchange.written, lambda: bool(self.exchange.request)
            )
        else:
            ticks()
        return self.rows[slot : slot + self.exchange.written - first]

    def batches(self, size: int = 4096, until: int | None = None) -> Iterator[NDArray[Any]]:
        """Runs to the end, or to row `until`. Python gets a turn between batches, so Ctrl-C works."""
        while not self.ended and (until is None or self.exchange.written < until):
            yield self.advance(size if until is None else min(size, until - self.exchange.written))
