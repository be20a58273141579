"""A block: a record of gains, a record of state, a record of ports, and one step function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeVar

from rtctl.contract.compiler import Compiled
from rtctl.contract.kernel import Kernel, KernelOptions, keys_of
from rtctl.contract.record import UNLOGGED, Record, Scratch, fields_of


@dataclass(frozen=True)
class Direction:
    name: str


INPUT, OUTPUT = Direction("input"), Direction("output")
Input = Annotated[float, UNLOGGED, INPUT]
Output = Annotated[float, OUTPUT]


class Ports(Record):
    """Subclass it with `Input` and `Output` fields. The tick fills in the inputs and these four."""

    time: Scratch  # s since the experiment began
    dt: Scratch  # s since this block last ran: more than `period` after missed slots
    period: Scratch
    first: Annotated[int, UNLOGGED]  # 1 on its first step


G = TypeVar("G", bound=Record)
S = TypeVar("S", bound=Record)
P = TypeVar("P", bound=Ports)


@dataclass(frozen=True)
class Block(Kernel):
    ports: type[Ports]
    delayed: bool

    def ports_of(self, direction: Direction) -> list[str]:
        fields = fields_of(self.ports).items()
        return [name for name, field in fields if direction in getattr(field.annotation, "__metadata__", ())]


def block(
    gains: type[G],
    state: type[S],
    ports: type[P],
    *,
    options: type[KernelOptions] | None = None,
    version: int = 1,
    delayed: bool = False,
) -> Callable[[Callable[[G, S, P], None]], Block]:
    """Makes a block of `step(gains, state, ports)`. It runs in the experiment phase.

    A `delayed` block gets its inputs as they were at the end of the tick of its last step, and 0 on its first, so
    it may stand in a loop of blocks.
    """

    def make(step: Callable[[G, S, P], None]) -> Block:
        compiled = Compiled(step, (gains, state, ports))
        return Block(compiled, gains, state, options or keys_of(gains), version, ports, delayed)

    return make
