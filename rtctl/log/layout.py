"""The structure of a run: its axes, channels and blocks, and the order and wiring of their steps.

A log stores its layout as JSON in the attribute `layout`, so the order of the fields in these
tuples is part of the log's format.

A name that belongs to an axis is written `AXIS.NAME`. The single axis of a rig file without `axes`
has the empty name, and its signals have no prefix.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import NamedTuple

from rtctl.errors import InputError, printable, suggest

# The signals of the run as a whole, which belong to no axis.
RUN_SIGNALS = (
    "tick",
    "time",
    "phase",
    "lateness",
    "work",
    "request",
    "last",
    "revision",
    "trip",
    "trip_value",
    "trip_source",
    "driver_status",
    "write_status",
    "trip_code",
    "trip_file",
    "trip_line",
    "trip_index",
    "trip_size",
)
_MAX_QUOTED_NAME = 40  # characters of an unknown name that a message repeats


def qualified_name(axis: str, name: str) -> str:
    """Returns `AXIS.NAME`, or just the name if the axis is unnamed."""
    return f"{axis}.{name}" if axis else name


def logged_name(axis: str, name: str) -> str:
    """Returns the log's name for the field `name` of an axis's sample."""
    if name in RUN_SIGNALS:
        return name
    return qualified_name(axis, name)


class AxisLayout(NamedTuple):
    """An axis's name and its SI units."""

    name: str = ""
    position_unit: str = "m"
    output_unit: str = "V"
    has_reference: bool = True  # without a reference, its error means nothing

    @property
    def terms(self) -> dict[str, str]:
        """The terms that messages use for a rotary or a linear axis, for `str.format`."""
        if self.position_unit == "rad":
            terms = {"body": "shaft", "mass": "inertia", "constant": "torque_constant"}
        else:
            terms = {"body": "carriage", "mass": "mass", "constant": "force_constant"}
        return terms | {"unit": self.output_unit}

    def prefix_message(self, text: str) -> str:
        """Returns a message with "axis NAME: " before it, if the axis has a name."""
        if not self.name:
            return text
        return f"axis {self.name}: {text}"


class ChannelLayout(NamedTuple):
    """An input channel, an output channel, or an output port of a block."""

    name: str
    unit: str


class Wire(NamedTuple):
    """A connection from a signal to an input port of a node."""

    signal: str  # as the log names it
    port: str
    element: int = 0  # the index, if the port is an array


class Node(NamedTuple):
    """A step of the tick whose place in the order depends on the wiring.

    It is a block, a controller, or the limiter of an axis or of an output channel.
    """

    role: str  # blocks.NAME, AXIS.controller, AXIS.limits or outputs.NAME
    wires: tuple[Wire, ...] = ()
    every: int = 1  # it runs once in this many ticks
    outputs: tuple[ChannelLayout, ...] = ()  # a block's output ports

    def signal(self, port: str) -> str:
        """Returns the log's name for a block's output: `BLOCK.PORT`, or `BLOCK` if it has one."""
        block = self.role.removeprefix("blocks.")
        if len(self.outputs) == 1:
            return block
        return f"{block}.{port}"


@dataclass(frozen=True)
class Layout:
    """The parts of a run. The defaults describe a log of format 1, which stores no layout."""

    axes: tuple[AxisLayout, ...] = (AxisLayout(),)
    inputs: tuple[ChannelLayout, ...] = ()
    outputs: tuple[ChannelLayout, ...] = ()
    nodes: tuple[Node, ...] = (Node("controller"), Node("limits"))  # in the order in which they run

    @property
    def trip_sources(self) -> list[str]:
        """The names that the signal `trip_source` indexes. The first, "", is the run itself."""
        axes = [axis.name for axis in self.axes]
        channels = [channel.name for channel in (*self.inputs, *self.outputs)]
        return ["", *axes, *channels]

    @property
    def code_roles(self) -> list[str]:
        """The roles that a user's code can take, as the signal `trip_code` indexes them."""
        roles = ["plant"]
        for axis in self.axes:
            roles.append(qualified_name(axis.name, "differentiator"))
            roles.append(qualified_name(axis.name, "controller"))
        return roles + [node.role for node in self.blocks]

    @property
    def blocks(self) -> list[Node]:
        """The nodes that are blocks, sorted by name."""
        return sorted(node for node in self.nodes if node.role.startswith("blocks."))

    @property
    def channel_and_block_signals(self) -> list[str]:
        """The names of the channels' signals and of the blocks' outputs."""
        names = [channel.name for channel in (*self.inputs, *self.outputs)]
        for node in self.blocks:
            names += [node.signal(port.name) for port in node.outputs]
        return names

    def axis(self, name: str | None, flag: str = "--axis") -> AxisLayout:
        """Returns the axis of that name, or for None the only axis. Raises `AxisChoiceError`."""
        names = [axis.name for axis in self.axes]
        return self.axes[choose_axis(names, name, flag)]

    def section_of(self, name: object) -> str | None:
        """Returns "axes" or "blocks": the section of an experiment file that defines `name`."""
        if any(name == axis.name for axis in self.axes):
            return "axes"
        if any(node.role == f"blocks.{name}" for node in self.nodes):
            return "blocks"
        return None

    def to_json(self) -> str:
        """Returns the JSON that a log stores, and that `parse_layout` reads."""
        return json.dumps(asdict(self))


class AxisChoiceError(InputError):
    """No axis has the given name, or none was named where there are several.

    `flag` is the option or key through which the user chooses the axis.
    """

    def __init__(self, flag: str, problem: str) -> None:
        super().__init__(flag, problem)
        self.flag = flag
        self.problem = problem

    def __str__(self) -> str:
        return printable(f"{self.flag}: {self.problem}")


def choose_axis(names: list[str], wanted: str | None, flag: str = "--axis") -> int:
    """Returns the index of `wanted`, or for None of the only axis. Raises `AxisChoiceError`."""
    if wanted is None:
        if len(names) == 1:
            return 0
        problem = f"is needed where there are several axes: choose from {', '.join(names)}"
        raise AxisChoiceError(flag, problem)
    if wanted in names:
        return names.index(wanted)
    if names[0]:
        remedy = suggest(wanted, names)
    else:
        remedy = "there is only one, which has no name: leave it out"
    raise AxisChoiceError(flag, f'there is no axis "{wanted[:_MAX_QUOTED_NAME]}": {remedy}')


@lru_cache(maxsize=16)
def parse_layout(text: str) -> Layout:
    """Reads a layout's JSON. Raises `ValueError`, `TypeError` or `KeyError` if it is damaged."""
    stored = json.loads(text)
    nodes = []
    for role, stored_wires, every, ports in stored["nodes"]:
        wires = tuple(Wire(*fields) for fields in stored_wires)
        nodes.append(Node(role, wires, every, _parse_channels(ports)))
    layout = Layout(
        axes=tuple(AxisLayout(*fields) for fields in stored["axes"]),
        inputs=_parse_channels(stored["inputs"]),
        outputs=_parse_channels(stored["outputs"]),
        nodes=tuple(nodes),
    )
    if not layout.axes or not all(isinstance(name, str) for name in layout.trip_sources):
        raise ValueError("its layout names no axis")
    if not all(isinstance(unit, str) for unit in _all_units(layout)):
        raise ValueError("its layout has a unit that is not text")
    return layout


def _parse_channels(entries: Iterable[list[str]]) -> tuple[ChannelLayout, ...]:
    return tuple(ChannelLayout(*fields) for fields in entries)


def _all_units(layout: Layout) -> list[str]:
    units = [channel.unit for channel in (*layout.inputs, *layout.outputs)]
    for axis in layout.axes:
        units += [axis.position_unit, axis.output_unit]
    for node in layout.nodes:
        units += [port.unit for port in node.outputs]
    return units
