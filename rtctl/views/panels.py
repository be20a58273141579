"""Which of a run's signals a picture shows, and which of them share a panel."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rtctl.errors import InputError, printable, suggest
from rtctl.log.layout import AxisLayout, Layout, qualified


class Panel(NamedTuple):
    """Logs that have the same panel are drawn over one another."""

    signals: tuple[str, ...]
    unit: str
    axis: str = ""  # the owner of a standard panel


def chosen_axes(layout: Layout, axis: str | None) -> tuple[AxisLayout, ...]:
    return layout.axes if axis is None else (layout.axis(axis),)


def standard_panels(
    layout: Layout, units: Mapping[str, str], axis: str | None, motion: str
) -> list[Panel]:
    """Each axis's `motion`, which is its error or its position, and its control. Unless one is chosen, the channels."""
    panels = []
    for each in chosen_axes(layout, axis):
        names = (motion, "control") if each.has_reference else ("position", "velocity", "control")
        panels += [
            Panel((signal,), units[signal], each.name)
            for signal in (qualified(each.name, n) for n in names)
        ]
    channels = (*layout.inputs, *layout.outputs) if axis is None else ()
    return panels + [Panel((name,), unit) for name, unit in channels]


def block_panels(layout: Layout) -> list[Panel]:
    return [
        Panel((node.signal(port),), unit) for node in layout.blocks for port, unit in node.outputs
    ]


def named_panels(
    layout: Layout, units: Mapping[str, str], axis: str | None, names: Sequence[str]
) -> list[Panel]:
    """One for each unit among those of the `names` that the run has."""
    by_unit: dict[str, list[str]] = {}
    for name in names:
        for signal in signals_called(name, layout, units, axis):
            by_unit.setdefault(units[signal], []).append(signal)
    return [Panel(tuple(signals), unit) for unit, signals in by_unit.items()]


def signals_called(
    name: str, layout: Layout, units: Mapping[str, str], axis: str | None
) -> list[str]:
    """A plain name such as `position` stands for that signal of each chosen axis."""
    candidates = (
        [name]
        if name in units
        else [qualified(each.name, name) for each in chosen_axes(layout, axis)]
    )
    return [signal for signal in candidates if signal in units]


def no_such_signal(name: str, known: Sequence[str], flag: str = "--signal") -> InputError:
    return InputError(
        printable(f'{flag}: there is no signal "{name[:40]}": {suggest(name, known)}')
    )
