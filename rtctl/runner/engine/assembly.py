"""Lays a program out as the tick's tables of steps."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.analysis.metrics import count_tick
from rtctl.contract import Nothing, Record, Sample
from rtctl.contract.block import Block, Ports
from rtctl.jit.checked import CheckedCode
from rtctl.jit.compiler import Compiled
from rtctl.jit.record import address_of, dtype_of, memory_of
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from rtctl.kernels.filters import chain
from rtctl.log.layout import Node, qualified
from rtctl.realtime import axis, channels, oscillation, steps
from rtctl.realtime.steps import Span, Step, hook_of
from rtctl.runner.engine.memory import TURN_COUNT, Memory, address_in, command_roles

Stand = tuple[Compiled, Record, Record]  # a function and its first two arguments
_GUARDS = (axis.watch, axis.limit, channels.watch, channels.limit)
_BUILT_IN = {"controller": CONTROLLERS, "differentiator": DIFFERENTIATORS}


class _Move(NamedTuple):
    source: int
    target: int
    size: int = 8


class Assembly:
    """Compiles, or loads, every step. `schedule` gives what stands in for the schedule of the axis of a number."""

    def __init__(self, memory: Memory, schedule: Callable[[int], Stand] | None = None) -> None:
        self._memory, self._layout = memory, memory.program.layout
        self._schedule = schedule
        self._copy, self._nothing = Sample(), Nothing()
        self._kept: list[Stand] = []
        self._tables: list[NDArray[np.int64]] = []
        self.control = self._table([memory_of(step) for step in self._control()])
        self.sensing = self._table([memory_of(step) for step in self._sensing()])
        self.safe = self._moves(list(self._safe_values()))

    @property
    def arrays(self) -> list[NDArray[Any]]:
        """All that it has added to the memory."""
        return [*self._tables, memory_of(self._copy), memory_of(self._nothing)]

    def _sensing(self) -> Iterator[Step]:
        memory = self._memory
        for index, name in enumerate(memory.samples):
            stand = (
                self._schedule(index)
                if self._schedule
                else self._kernel(qualified(name, "schedule"))
            )
            yield self._step(stand, name, trips=bool(self._schedule))
            yield self._step(self._guard(axis.watch, qualified(name, "limits")), name)
        for index, (name, _) in enumerate(self._layout.inputs):
            role = f"inputs.{name}"
            reading = _Move(
                address_in(memory.frame, "inputs", index), address_of(memory.states[role])
            )
            yield self._step(self._guard(channels.watch, role), name, before=[reading])

    def _control(self) -> Iterator[Step]:
        memory = self._memory
        for name in memory.samples:
            yield self._on_copy(name, "differentiator", "velocity")
            yield self._step(self._guard(axis.prepare, qualified(name, "limits")), name)
            yield self._step(self._kernel(qualified(name, "hold")), name)
        for beat in memory.beats.values():
            yield self._step((steps.keep_beat, self._nothing, beat))
        controllers = {qualified(name, "controller"): name for name in memory.samples}
        for node in self._layout.nodes:
            yield from (
                self._controller(controllers[node.role], node)
                if node.role in controllers
                else [self._node(node)]
            )
        for node in filter(self._is_delayed, self._layout.blocks):
            due = address_in(memory.beats[node.every], "due")
            yield self._step(
                (steps.only_moves, self._nothing, self._nothing), gate=due, before=self._wires(node)
            )
        yield from self._shared_turns()
        for name, sums in memory.sums.items():
            yield self._step((count_tick, sums, memory.guard(name)), name)

    def _shared_turns(self) -> Iterator[Step]:
        """Tells each axis's oscillation guard what the rest of the run asks for."""
        memory = self._memory
        count = memory.states[TURN_COUNT]
        sources = command_roles(self._layout)
        for role, (node, signal) in sources.items():
            command = memory.states[role]
            beat = memory.beats[node.every]
            value = _Move(memory.address(signal), address_in(command, "value"))
            stand = (oscillation.count_source, command, count)
            yield self._step(stand, third=beat, gate=address_in(beat, "due"), before=[value])
        if sources or len(memory.samples) > 1:
            for name in memory.samples:
                yield self._step((oscillation.share_turns, memory.guard(name), count))

    def _node(self, node: Node) -> Step:
        memory = self._memory
        owner, _, name = node.role.rpartition(".")
        if owner == "blocks":
            beat, ports = memory.beats[node.every], memory.ports[node.role]
            clock = _Move(address_of(beat), address_of(ports), dtype_of(Ports).itemsize)
            before = [clock] if self._is_delayed(node) else [clock, *self._wires(node)]
            gate = address_in(beat, "due")
            return self._step(
                self._kernel(node.role), third=ports, gate=gate, before=before, role=node.role
            )
        if owner == "outputs":
            index = [channel.name for channel in self._layout.outputs].index(name)
            limited = _Move(
                address_of(memory.states[node.role]), address_in(memory.frame, "outputs", index)
            )
            return self._step(
                self._guard(channels.limit, node.role),
                name,
                before=self._wires(node),
                after=[limited],
            )
        return self._step(self._guard(axis.limit, node.role), owner, before=self._wires(node))

    def _controller(self, name: str, node: Node) -> Iterator[Step]:
        gate, filters = (
            address_in(self._memory.guard(name), "experimenting"),
            qualified(name, "filters"),
        )
        if filtered := filters in self._memory.records:
            yield self._step(self._guard(chain.pass_back_limits, filters), name, gate=gate)
        yield self._on_copy(name, "controller", "control", gate, self._wires(node))
        if filtered:
            yield self._step(self._kernel(filters), name, gate=gate)

    def _on_copy(
        self, name: str, role: str, field: str, gate: int = 0, wires: Sequence[_Move] = ()
    ) -> Step:
        """The tick takes one field back, so nothing else that a kernel writes can reach a guard or the log."""
        stand, sample = self._kernel(qualified(name, role)), self._memory.samples[name]
        step = partial(self._step, stand, name, gate=gate, role=qualified(name, role))
        if not self._memory.program.limits(
            name
        ).shielded:  # a log from before that replays as it ran
            return step(trips=True)
        if any(stand[0] is kernel.step for kernel in _BUILT_IN[role].values()):
            # A test shows that the built-in ones write no other.
            return step(before=wires)
        whole = _Move(address_of(sample), address_of(self._copy), dtype_of(Sample).itemsize)
        back = _Move(address_in(self._copy, field), address_in(sample, field))
        return step(third=self._copy, before=[whole, *wires], after=[back])

    def _safe_values(self) -> Iterator[_Move]:
        memory = self._memory
        for name, sample in memory.samples.items():
            limits = memory.records[qualified(name, "limits")]
            yield _Move(address_in(limits, "safe_output"), address_in(sample, "output"))
        for index, (name, _) in enumerate(self._layout.outputs):
            limits = memory.records[f"outputs.{name}"]
            yield _Move(address_in(limits, "safe"), address_in(memory.frame, "outputs", index))

    def _wires(self, node: Node) -> list[_Move]:
        return [_Move(*ends) for ends in self._memory.wire_ends(node)]

    def _is_delayed(self, node: Node) -> bool:
        block = self._memory.program.kernels[node.role]
        return isinstance(block, Block) and block.delayed

    def _kernel(self, role: str) -> Stand:
        return self._guard(self._memory.program.kernels[role].step, role)

    def _guard(self, function: Compiled, role: str) -> Stand:
        return function, self._memory.records[role], self._memory.states[role]

    def _step(
        self,
        stand: Stand,
        source: str | None = None,
        *,
        third: Record | None = None,
        gate: int = 0,
        before: Sequence[_Move] = (),
        after: Sequence[_Move] = (),
        trips: bool = False,
        role: str = "",
    ) -> Step:
        """`source` is the axis or channel that it belongs to. `role` is needed where a user's code may stand."""
        self._kept.append(stand)
        sample = (
            self._memory.lead
            if source is None
            else self._memory.samples.get(source, self._memory.lead)
        )
        return Step(
            hook=hook_of(*stand, third or sample),
            gate=gate,
            before=self._moves(before),
            after=self._moves(after),
            sample=address_of(sample) if trips or stand[0] in _GUARDS else 0,
            source=self._layout.trip_sources.index(source or ""),
            code=self._layout.code_roles.index(role) if isinstance(stand[0], CheckedCode) else 0,
        )

    def _moves(self, moves: Sequence[_Move]) -> Span:
        return self._table([np.array(move, np.int64) for move in moves])

    def _table(self, entries: list[Any]) -> Span:
        if not entries:
            return Span()
        self._tables.append(table := np.concatenate([entry.view(np.int64) for entry in entries]))
        return Span(begin=table.ctypes.data, end=table.ctypes.data + table.nbytes)
