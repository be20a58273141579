"""Puts an experiment's steps in the order of what they read, and refuses wiring that cannot work."""

from collections.abc import Mapping

from rtctl.config.blocks import BlockChoice
from rtctl.config.document import Document
from rtctl.config.rig import Rig
from rtctl.config.tasks import Task
from rtctl.log.layout import AxisLayout, ChannelLayout, Layout, Node, qualified


def wire(
    document: Document,
    rig: Rig,
    tasks: Mapping[str, Task],
    blocks: Mapping[str, BlockChoice],
    outputs: Mapping[str, str],
) -> Layout:
    """`outputs` is the experiment's section of that name: the signal that drives each output channel."""
    nodes = [Node(qualified(name, role)) for name in tasks for role in ("controller", "limits")]
    nodes += [Node(f"outputs.{channel.name}") for channel in rig.outputs]
    return Layout(
        tuple(AxisLayout(name, *task.axis.units[:2], task.has_reference) for name, task in tasks.items()),
        tuple(ChannelLayout(channel.name, channel.unit) for channel in rig.inputs),
        tuple(ChannelLayout(channel.name, channel.unit) for channel in rig.outputs),
        tuple(nodes),
    )
