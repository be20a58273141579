"""The signals that an experiment may read, under each name that its file may give them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from rtctl.contract import Record, Sample
from rtctl.errors import suggest
from rtctl.jit.record import RecordField, fields_of
from rtctl.kernels.controllers import hold_pid
from rtctl.log.layout import qualified_name
from rtctl.model.kernel_choice import BlockChoice
from rtctl.model.keys import Key, error_at
from rtctl.model.rig import Rig
from rtctl.model.task import Task
from rtctl.realtime.limits import Guard

_OF_THE_REFERENCE = ("reference", "reference_rate", "reference_acceleration", "error", "error_rate")
_MEASURED = ("position", "velocity", "disturbance", "feedforward", "added_feedforward")


class Readable(NamedTuple):
    name: str  # as the log has it
    unit: str = ""  # a block's output has its own only once it is wired
    after: str | None = None  # the role of the node that makes it


class SignalNames:
    """Making it refuses names that collide."""

    def __init__(
        self,
        rig: Rig,
        tasks: Mapping[str, Task],
        blocks: Mapping[str, BlockChoice],
    ) -> None:
        self._readable = {"time": Readable("time", "s")}
        self._refused: dict[str, str] = {}  # why each cannot be read
        self._owners = dict.fromkeys(tasks, "an axis")
        for task in tasks.values():
            self._add_axis(task, rig.driver_choice.type.signals_type)
        for section, channels in (("inputs", rig.inputs), ("outputs", rig.outputs)):
            for name, unit in ((channel.name, channel.unit) for channel in channels):
                self._claim(name, f"one of the rig's {section}", ("rig", section, name))
                self._readable[name] = Readable(
                    name, unit, f"outputs.{name}" if section == "outputs" else None
                )
        for name, choice in blocks.items():
            self._add_block(name, choice)
        for task in tasks.values():
            self._offer_applied(task)
        self._prefixes = ["", *(f"{axis}." for axis in tasks if len(tasks) == 1)]
        self._axes = [axis for axis in tasks if axis]

    def find(self, written: str, key: Key) -> Readable:
        for name in (prefix + written for prefix in self._prefixes):
            if name in self._readable:
                return self._readable[name]
            if name in self._refused:
                raise error_at(key, f"{written} {self._refused[name]}")
        known = [
            name.removeprefix(self._prefixes[-1]) if "." not in written else name
            for name in self._readable
        ]
        if of_axes := [
            name for axis in self._axes if (name := f"{axis}.{written}") in self._readable
        ]:
            mend = f"name its axis, as in {' or '.join(of_axes)}"
        elif written.lstrip("+-.")[:1].isdigit():
            mend = "for a number, add a block of the type constant and name that"
        elif written.startswith("-"):
            mend = "for its negative, use a gain or the signs of a sum"
        else:
            mend = suggest(written, known)
        raise error_at(key, f'there is no signal "{written[:70]}": {mend}')

    def _add_axis(self, task: Task, of_the_driver: type[Record]) -> None:
        axis, sample = task.axis.name, fields_of(Sample)
        controller, limits = qualified_name(axis, "controller"), qualified_name(axis, "limits")
        parts: list[tuple[str, RecordField, str | None]] = [
            *((name, sample[name], None) for name in (*_OF_THE_REFERENCE[:-1], *_MEASURED)),
            ("error_rate", sample["velocity"], None),
            ("control", sample["control"], controller),
            ("output", sample["output"], limits),
            ("coil_heat", fields_of(Guard)["coil_heat"], limits),
            *(
                (name, field, None)
                for name, field in _logged(task.differentiator.kernel.state, "differentiator_")
            ),
            *(
                (name, field, controller)
                for name, field in _logged(task.controller.kernel.state, "controller_")
            ),
        ]
        if task.filters:
            parts += [
                (name, field, controller)
                for name, field in _logged(task.filters.kernel.state, "filters_")
            ]
        for own, _ in (*_logged(Guard), *_logged(hold_pid.step.state, "hold_")):
            self._refused[qualified_name(axis, own)] = (
                "is rtctl's own, and only logged: read another signal"
            )
        for own, _ in _logged(of_the_driver):
            mend = "read a measurement, or give the rig an input"
            self._refused[qualified_name(axis, own)] = (
                f"is the driver's own, which a replay would lack: {mend}"
            )
        for own, field, after in parts:
            name = qualified_name(axis, own)
            if own in _OF_THE_REFERENCE and not task.has_reference:
                self._refused[name] = (
                    "means nothing, since its axis has no reference: give it one, or read its position"
                )
            else:
                self._offer(name, field, task.axis.units.of(field.unit), after)
        if not axis:
            self._owners |= dict.fromkeys([*self._readable, *self._refused], "a signal of the axis")

    def _offer_applied(self, task: Task) -> None:
        """Last, because a block, a channel or a driver's signal of that name keeps it."""
        name = qualified_name(task.axis.name, "applied")
        if name not in self._readable and name not in self._refused:
            field = fields_of(Sample)["applied"]
            self._offer(name, field, task.axis.units.of(field.unit), None)

    def _add_block(self, name: str, choice: BlockChoice) -> None:
        key, role, outputs = ("blocks", name), f"blocks.{name}", list(choice.outputs)
        self._claim(name, "a block", key)
        if len(outputs) == 1:
            self._readable[name] = self._readable[f"{name}.{outputs[0]}"] = Readable(
                name, after=role
            )
        else:
            self._readable |= {
                f"{name}.{port}": Readable(f"{name}.{port}", after=role) for port in outputs
            }
            self._refused[name] = (
                f"has several outputs: choose from {', '.join(f'{name}.{port}' for port in outputs)}"
            )
        for logged, field in _logged(choice.kernel.state, f"{name}_"):
            self._claim(logged, f"the logged state of the block {name}", key)
            self._offer(logged, field, field.unit, role)

    def _offer(self, name: str, field: RecordField, unit: str, after: str | None) -> None:
        if field.dtype == float:
            self._readable[name] = Readable(name, unit, after)
        else:
            self._refused[name] = "is not a float, and only those can be wired: make that field one"

    def _claim(self, name: str, owner: str, key: Key) -> None:
        if name in self._owners:
            raise error_at(
                key, f"{name} would name both {owner} and {self._owners[name]}: rename it"
            )
        self._owners[name] = owner


def _logged(record: type[Record], prefix: str = "") -> Iterator[tuple[str, RecordField]]:
    return ((prefix + name, field) for name, field in fields_of(record).items() if field.logged)
