"""What a run consists of: its axes, channels and blocks, and the order and wires of their steps.

A name that belongs to an axis is `AXIS.NAME`. The axis of a rig file without `axes` has no name, and no prefix.
"""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import NamedTuple

from rtctl.errors import InputError, printable, suggest

# These belong to no axis.
RUN_SIGNALS = (
    *("tick", "time", "phase", "lateness", "work", "request", "last", "revision"),
    *("trip", "trip_value", "trip_source", "driver_status", "write_status"),
    *("trip_code", "trip_file", "trip_line", "trip_index", "trip_size"),
)


def qualified(axis: str, name: str) -> str:
    return f"{axis}.{name}" if axis else name


def logged_as(axis: str, name: str) -> str:
    """The name in a log of what an axis's sample calls `name`."""
    return name if name in RUN_SIGNALS else qualified(axis, name)


class AxisLayout(NamedTuple):
    name: str = ""
    position_unit: str = "m"
    output_unit: str = "V"
    has_reference: bool = True  # without one, its error means nothing

    @property
    def words(self) -> dict[str, str]:
        """For messages that suit its kind."""
        linear = {"body": "carriage", "mass": "mass", "constant": "force_constant"}
        rotary = {"body": "shaft", "mass": "inertia", "constant": "torque_constant"}
        return (rotary if self.position_unit == "rad" else linear) | {"unit": self.output_unit}

    def about(self, text: str) -> str:
        return f"axis {self.name}: {text}" if self.name else text


class ChannelLayout(NamedTuple):
    name: str
    unit: str


class Wire(NamedTuple):
    signal: str  # as the log names it
    port: str
    element: int = 0  # of a port that is an array


class Node(NamedTuple):
    """A step whose place depends on the wiring: a block, a controller, or the limiter of an axis or an output."""

    role: str  # blocks.NAME, AXIS.controller, AXIS.limits or outputs.NAME
    wires: tuple[Wire, ...] = ()
    every: int = 1
    outputs: tuple[ChannelLayout, ...] = ()  # a block's ports, each with its unit

    def signal(self, port: str) -> str:
        """The name of one of a block's outputs."""
        name = self.role.removeprefix("blocks.")
        return name if len(self.outputs) == 1 else f"{name}.{port}"


@dataclass(frozen=True)
class Layout:
    """The defaults are those of a log in format 1."""

    axes: tuple[AxisLayout, ...] = (AxisLayout(),)
    inputs: tuple[ChannelLayout, ...] = ()
    outputs: tuple[ChannelLayout, ...] = ()
    nodes: tuple[Node, ...] = (Node("controller"), Node("limits"))  # in the order in which they run

    @property
    def trip_sources(self) -> list[str]:
        """By number. 0 is the run itself."""
        return [
            "",
            *(part.name for parts in (self.axes, self.inputs, self.outputs) for part in parts),
        ]

    @property
    def code_roles(self) -> list[str]:
        """Where a user's code may stand, by the number that the signal `trip_code` gives."""
        kernels = [
            qualified(axis.name, role)
            for axis in self.axes
            for role in ("differentiator", "controller")
        ]
        return ["plant", *kernels, *(node.role for node in self.blocks)]

    @property
    def blocks(self) -> list[Node]:
        """By name."""
        return sorted(node for node in self.nodes if node.role.startswith("blocks."))

    @property
    def further_signals(self) -> list[str]:
        """The channels and the blocks' outputs."""
        channels = [channel.name for channel in (*self.inputs, *self.outputs)]
        return channels + [node.signal(port.name) for node in self.blocks for port in node.outputs]

    def axis(self, name: str | None, flag: str = "--axis") -> AxisLayout:
        """The axis of that name, or else the only one."""
        return self.axes[choose_axis([axis.name for axis in self.axes], name, flag)]

    def section_of(self, name: object) -> str | None:
        """The key of an experiment file under which an axis or block of that name stands."""
        if any(name == axis.name for axis in self.axes):
            return "axes"
        return "blocks" if any(node.role == f"blocks.{name}" for node in self.nodes) else None

    def text(self) -> str:
        return json.dumps(asdict(self))


class AxisChoiceError(InputError):
    """No axis has the name that was given, or one of several had to be named. `flag` is where that was asked."""

    def __init__(self, flag: str, problem: str) -> None:
        super().__init__(flag, problem)
        self.flag = flag
        self.problem = problem

    def __str__(self) -> str:
        return printable(f"{self.flag}: {self.problem}")


def choose_axis(names: list[str], wanted: str | None, flag: str = "--axis") -> int:
    if wanted in names or (wanted is None and len(names) == 1):
        return names.index(wanted) if wanted else 0
    if wanted is None:
        raise AxisChoiceError(
            flag, f"is needed where there are several axes: choose from {', '.join(names)}"
        )
    mend = (
        suggest(wanted, names) if names[0] else "there is only one, which has no name: leave it out"
    )
    raise AxisChoiceError(flag, f'there is no axis "{wanted[:40]}": {mend}')


@lru_cache(maxsize=16)
def parse_layout(text: str) -> Layout:
    """Raises `ValueError`, `TypeError` or `KeyError` if it is damaged."""
    parts = json.loads(text)
    inputs, outputs = (
        tuple(ChannelLayout(*entry) for entry in parts[key]) for key in ("inputs", "outputs")
    )
    nodes = tuple(
        Node(
            role,
            tuple(Wire(*wire) for wire in wires),
            every,
            tuple(ChannelLayout(*port) for port in ports),
        )
        for role, wires, every, ports in parts["nodes"]
    )
    layout = Layout(tuple(AxisLayout(*entry) for entry in parts["axes"]), inputs, outputs, nodes)
    if not layout.axes or not all(isinstance(name, str) for name in layout.trip_sources):
        raise ValueError("its layout names no axis")
    units = [unit for axis in layout.axes for unit in (axis.position_unit, axis.output_unit)]
    units += [
        port.unit
        for ports in (inputs, outputs, *(node.outputs for node in nodes))
        for port in ports
    ]
    if not all(isinstance(unit, str) for unit in units):
        raise ValueError("its layout has a unit that is not text")
    return layout
