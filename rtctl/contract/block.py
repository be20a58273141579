"""A block: a record of gains, a record of state, a record of ports, and one step function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator

from rtctl.contract.kernel import Kernel, KernelOptions, Site, keys_of
from rtctl.contract.table import tables_in
from rtctl.jit.checked import compiled_step
from rtctl.jit.record import UNLOGGED, Record, Scratch, fields_of
from rtctl.units.dimensions import stated_unit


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


class BlockOptions(KernelOptions):
    """The keys of a built-in block, whose gains or unit depend on where it stands.

    Its array of inputs need not be filled. Both methods raise `FieldError` for what does not fit.
    """

    unit: Annotated[str, AfterValidator(stated_unit)] = ""  # of its output

    def gains_at(self, site: Site) -> dict[str, Any]:
        return {name: value for name, value in self.gains().items() if name != "unit"}

    def unit_from(self, inputs: Sequence[str]) -> str:
        """The unit that its output has with inputs in these. "" is a unit that is not stated."""
        return ""

    def output_names(self) -> list[str]:
        """Several, for a block whose one output port is an array."""
        return ["output"]

    def has_units(self) -> bool:
        """Whether `unit_from` rests on units that were written on its gains, which the resolved form lacks."""
        return False


G = TypeVar("G", bound=Record)
S = TypeVar("S", bound=Record)
P = TypeVar("P", bound=Ports)


@dataclass(frozen=True)
class Block(Kernel):
    ports: type[Ports]
    delayed: bool

    def ports_of(self, direction: Direction) -> list[str]:
        return [name for name, field in fields_of(self.ports).items() if direction in field.notes]

    def unit_of(self, port: str) -> str:
        return stated_unit(fields_of(self.ports)[port].unit)

    def place_of(self, output: str, number: int) -> tuple[str, int]:
        """The field and the element that hold an output. Raises `KeyError` if none does."""
        ports = {name: fields_of(self.ports)[name].dtype.shape for name in self.ports_of(OUTPUT)}
        for name, shape in ports.items():
            if number < shape[0] if shape else name == output:
                return name, number if shape else 0
        raise KeyError(output)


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
    if not (isinstance(ports, type) and issubclass(ports, Ports)):
        raise TypeError(
            "the third record of a block holds its inputs and outputs: make it a subclass of Ports"
        )

    def make(step: Callable[[G, S, P], None]) -> Block:
        compiled = compiled_step(step, (gains, state, ports))
        made = Block(compiled, gains, state, options or keys_of(gains), version, ports, delayed)
        _check_ports(made)
        return made

    return make


def _check_ports(made: Block) -> None:
    inputs, outputs = made.ports_of(INPUT), made.ports_of(OUTPUT)
    for name, field in fields_of(made.ports).items():
        if name in fields_of(Ports):
            if field.annotation != fields_of(Ports)[name].annotation:
                raise TypeError(f"every block has ports.{name} already: rename yours")
        elif (name in inputs) == (name in outputs):
            raise TypeError(
                f"port {name} must be an Input or an Output: keep other numbers in the state"
            )
        elif len(field.dtype.shape) > (name in inputs or issubclass(made.options, BlockOptions)):
            mend = (
                "give it one length" if name in inputs else "give each value an Output of its own"
            )
            raise TypeError(f"port {name} cannot be such an array: {mend}")
        made.unit_of(name)
    if not outputs:
        raise TypeError(f"{made.ports.__name__} has no Output: add one")
    keys = ["type", "every", *inputs, *tables_in(made.gains), *made.options.model_fields]
    for key in (key for key in keys if keys.count(key) > 1):
        raise TypeError(f'"{key}" would be two keys of this block: rename that gain or input')
