"""Puts an experiment's steps in the order of what they read, and refuses wiring that cannot work."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

from rtctl.contract.block import BlockOptions
from rtctl.errors import FieldError, suggest
from rtctl.kernels.controllers import signal
from rtctl.log.layout import AxisLayout, ChannelLayout, Layout, Node, Wire, qualified_name
from rtctl.model.kernel_choice import BlockChoice
from rtctl.model.keys import Key, error_at, under
from rtctl.model.rig import Rig
from rtctl.model.signal_names import Readable, SignalNames
from rtctl.model.task import Task
from rtctl.units.dimensions import units_match


class _Link(NamedTuple):
    source: Readable
    key: Key  # where the file asks for it
    port: str
    unit: str  # that the port takes
    element: int = 0


_PASSING = ("gain", "delay", "notch", "lowpass", "lead_lag")
_Links = dict[str, list[_Link]]  # by the role of the node that reads them
_Units = dict[str, str]  # of blocks' outputs


def wire(
    rig: Rig,
    tasks: Mapping[str, Task],
    blocks: Mapping[str, BlockChoice],
    outputs: Mapping[str, str],
) -> Layout:
    """`outputs` names the signal that drives each output channel. Raises `FieldError`."""
    names = SignalNames(rig, tasks, blocks)
    links = _of_blocks(blocks, names) | _of_axes(tasks, names) | _of_outputs(outputs, rig, names)
    by_role = {f"blocks.{name}": choice for name, choice in blocks.items()}
    order = _order(links, by_role, tasks)
    for name in tasks:
        links[qualified_name(name, "limits")] += _driving(
            links[qualified_name(name, "controller")], links, by_role
        )
    nodes = {role: _node(role, links[role], by_role.get(role)) for role in order}
    units = _carry_units({role: by_role[role] for role in order if role in by_role}, nodes, links)
    for link in (link for role in order for link in links[role]):
        if not units_match(unit := _unit(link, units), link.unit):
            mend = "put a gain block between them, or read another signal"
            raise error_at(
                link.key, f"{link.source.name} is in {unit}, but {link.unit} is needed here: {mend}"
            )
    for role, node in nodes.items():
        # "%" marks a pure number, whose values are fractions.
        own = [ChannelLayout(port, units[node.signal(port)]) for port, _ in node.outputs]
        nodes[role] = node._replace(
            outputs=tuple(port._replace(unit="") if port.unit == "%" else port for port in own)
        )
    return Layout(
        tuple(
            AxisLayout(name, *task.axis.units[:2], task.has_reference)
            for name, task in tasks.items()
        ),
        tuple(ChannelLayout(channel.name, channel.unit) for channel in rig.inputs),
        tuple(ChannelLayout(channel.name, channel.unit) for channel in rig.outputs),
        tuple(nodes.values()),
    )


def _of_blocks(blocks: Mapping[str, BlockChoice], names: SignalNames) -> _Links:
    links: _Links = {f"blocks.{name}": [] for name in blocks}
    for name, choice in blocks.items():
        for written, below, port, element in choice.feeds:
            key = ("blocks", name, *below)
            links[f"blocks.{name}"].append(
                _Link(names.find(written, key), key, port, choice.kernel.unit_of(port), element)
            )
    return links


def _of_axes(tasks: Mapping[str, Task], names: SignalNames) -> _Links:
    links: _Links = {
        qualified_name(name, role): [] for name in tasks for role in ("controller", "limits")
    }
    for name, task in tasks.items():
        if isinstance(options := task.controller.options, signal.SignalControllerOptions):
            key = (*task.key, "controller", "from")
            source = names.find(options.signal.strip(), key)
            links[qualified_name(name, "controller")].append(
                _Link(source, key, "value", task.axis.units.output)
            )
    return links


def _driving(reads: list[_Link], links: _Links, blocks: Mapping[str, BlockChoice]) -> list[_Link]:
    """The saturation guard must see a block that clamps the control before the limiter could."""
    for _ in blocks:  # a loop of delays has no end
        block = blocks.get(reads[0].source.after or "") if len(reads) == 1 else None
        if block is None or f"blocks.{reads[0].source.name}" != reads[0].source.after:
            break
        if block.limits:
            return [reads[0]._replace(port="driving", unit="")]
        reads = links[f"blocks.{reads[0].source.name}"] if block.name in _PASSING else []
    return []


def _of_outputs(outputs: Mapping[str, str], rig: Rig, names: SignalNames) -> _Links:
    units = {channel.name: channel.unit for channel in rig.outputs if channel.name != rig.enable}
    links: _Links = {f"outputs.{channel.name}": [] for channel in rig.outputs}
    for name, written in outputs.items():
        key = ("outputs", name)
        if name == rig.enable:
            raise error_at(key, "is the rig's enable line, which rtctl drives itself: remove this")
        if name in rig.axes:
            mend = 'remove this, and give the axis "controller: {type: signal, from: ...}"'
            raise error_at(key, f"is an axis, which its controller drives already: {mend}")
        if name not in units:
            mend = (
                suggest(name, units)
                if units
                else "give a rig that has it with --rig, or remove this"
            )
            raise error_at(key, f"{rig.name} has no such output: {mend}")
        source = names.find(written, key)
        links[f"outputs.{name}"].append(_Link(source, key, "value", units[name]))
    for name in (name for name in units if name not in outputs):
        mend = f'add "outputs: {{{name}: SIGNAL}}"; a block of the type constant holds it still'
        raise error_at(("outputs",), f"nothing drives the rig's output {name}: {mend}")
    return links


def _order(
    links: _Links, blocks: Mapping[str, BlockChoice], tasks: Mapping[str, Task]
) -> list[str]:
    """Where the wiring leaves a choice, the names make it."""
    needs = {
        role: sorted({link.source.after for link in links[role] if link.source.after})
        for role in sorted(links)
    }
    needs |= {role: [] for role, choice in blocks.items() if choice.kernel.delayed}
    needs |= {
        qualified_name(name, "limits"): [qualified_name(name, "controller")] for name in tasks
    }
    sorter = TopologicalSorter(needs)
    try:
        sorter.prepare()
    except CycleError as error:
        loop = error.args[1]
        steps = pairwise(loop)
        wires = [
            link for maker, reader in steps for link in links[reader] if link.source.after == maker
        ]
        path = " -> ".join(dict.fromkeys(link.source.name for link in wires))
        mend = "put a delay block into it"
        raise error_at(
            wires[0].key, f"is part of an algebraic loop, {path} -> {wires[0].source.name}: {mend}"
        ) from None
    order: list[str] = []
    while ready := sorted(sorter.get_ready()):
        order += ready
        sorter.done(*ready)
    return order


def _node(role: str, links: list[_Link], choice: BlockChoice | None) -> Node:
    """With the units that its ports state."""
    wires = tuple(Wire(link.source.name, link.port, link.element) for link in links)
    if choice is None:
        return Node(role, wires)
    return Node(
        role,
        wires,
        choice.every,
        tuple(ChannelLayout(*output) for output in choice.outputs.items()),
    )


def _unit(link: _Link, units: _Units) -> str:
    return units.get(link.source.name, link.source.unit)


def _carry_units(
    blocks: Mapping[str, BlockChoice], nodes: Mapping[str, Node], links: _Links
) -> _Units:
    """A delay runs before what it reads, so a unit may take several passes to come round."""
    units = {node.signal(port): unit for node in nodes.values() for port, unit in node.outputs}
    carriers = list(_carriers(blocks, nodes))
    before = None
    while units != before:
        before = dict(units)
        for role, name, options in carriers:
            with suppress(FieldError):  # it may only lack a unit that is still to come
                units[name] = (
                    units[name]
                    or options.unit
                    or options.unit_from([_unit(k, units) for k in links[role]])
                )
    for role, _, options in carriers:
        with under(*role.split(".")):
            unit = options.unit_from([_unit(link, units) for link in links[role]])
            if not units_match(unit, options.unit):
                mend = "mend its unit or its limits, or put a gain block before it"
                raise FieldError(
                    "", f"is written in {options.unit}, but its input makes it {unit}: {mend}"
                )
    return units


def _carriers(
    blocks: Mapping[str, BlockChoice], nodes: Mapping[str, Node]
) -> Iterator[tuple[str, str, BlockOptions]]:
    """The blocks whose unit follows from their inputs' and their keys, each with its role and its signal."""
    for role, choice in blocks.items():
        if isinstance(choice.options, BlockOptions):
            yield role, nodes[role].signal(nodes[role].outputs[0].name), choice.options


def with_units_stated(blocks: Mapping[str, BlockChoice], layout: Layout) -> dict[str, BlockChoice]:
    """The resolved form has bare gains, so the unit that followed from theirs becomes the block's `unit`."""
    stated = dict(blocks)
    for node in layout.blocks:
        choice = blocks[name := node.role.removeprefix("blocks.")]
        if isinstance(choice.options, BlockOptions) and choice.options.has_units():
            stated[name] = replace(
                choice, options=choice.options.model_copy(update={"unit": node.outputs[0].unit})
            )
    return stated
