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
from rtctl.model.mistakes import Mistake
from rtctl.model.rig import Rig
from rtctl.model.task import Task
from rtctl.realtime.limits import Guard

_REFERENCE_SIGNALS = (
    "reference",
    "reference_rate",
    "reference_acceleration",
    "error",
    "error_rate",
)
_MEASURED_SIGNALS = ("position", "velocity", "disturbance", "feedforward", "added_feedforward")


class Readable(NamedTuple):
    """A signal that a block, a controller or an output may read."""

    name: str  # as the log has it
    unit: str = ""  # a block's output has its own only once it is wired
    producer: str | None = None  # the role of the node that makes it


class SignalNames:
    """Finds signals by name, for `wiring.py`. Building it raises `FieldError` if names collide."""

    def __init__(
        self,
        rig: Rig,
        tasks: Mapping[str, Task],
        blocks: Mapping[str, BlockChoice],
    ) -> None:
        self._readable = {"time": Readable("time", "s")}
        self._refused: dict[str, tuple[str, Mistake]] = {}  # why each cannot be read
        self._owners = dict.fromkeys(tasks, "an axis")
        for task in tasks.values():
            self._add_axis(task, rig.driver_choice.type.signals_type)
        for section, channels in (("inputs", rig.inputs), ("outputs", rig.outputs)):
            for channel in channels:
                name = channel.name
                self._reserve_name(name, f"one of the rig's {section}", ("rig", section, name))
                producer = f"outputs.{name}" if section == "outputs" else None
                self._readable[name] = Readable(name, channel.unit, producer)
        for name, choice in blocks.items():
            self._add_block(name, choice)
        for task in tasks.values():
            self._add_applied(task)
        self._prefixes = [""]
        if len(tasks) == 1:  # The name of an only axis may be left out.
            self._prefixes += [f"{axis}." for axis in tasks]
        self._axes = [axis for axis in tasks if axis]

    def find(self, written: str, key: Key) -> Readable:
        """Returns the signal that a file names at `key`. Raises `FieldError`."""
        for prefix in self._prefixes:
            name = prefix + written
            if name in self._readable:
                return self._readable[name]
            if name in self._refused:
                reason, cause = self._refused[name]
                raise error_at(key, f"{written} {reason}", cause)
        problem = f'there is no signal "{written[:70]}": {self._hint_for(written)}'
        raise error_at(key, problem, Mistake.UNKNOWN_NAME)

    def _hint_for(self, written: str) -> str:
        with_axis = [f"{axis}.{written}" for axis in self._axes]
        with_axis = [name for name in with_axis if name in self._readable]
        if with_axis:
            return f"name its axis, as in {' or '.join(with_axis)}"
        if written.lstrip("+-.")[:1].isdigit():
            return "for a number, add a block of the type constant and name that"
        if written.startswith("-"):
            return "for its negative, use a gain or the signs of a sum"
        if "." in written:
            return suggest(written, self._readable)
        return suggest(written, [name.removeprefix(self._prefixes[-1]) for name in self._readable])

    def _add_axis(self, task: Task, driver_signals: type[Record]) -> None:
        axis = task.axis.name
        for name, _ in (*_logged_fields(Guard), *_logged_fields(hold_pid.step.state, "hold_")):
            reason = "is internal to rtctl, and only logged: read another signal"
            self._refused[qualified_name(axis, name)] = (reason, Mistake.PRIVATE_SIGNAL)
        for name, _ in _logged_fields(driver_signals):
            hint = "read a measurement, or give the rig an input"
            reason = f"comes from the driver, so a replay would lack it: {hint}"
            self._refused[qualified_name(axis, name)] = (reason, Mistake.PRIVATE_SIGNAL)
        for name, field, producer in _axis_signals(task):
            full_name = qualified_name(axis, name)
            if name in _REFERENCE_SIGNALS and not task.has_reference:
                hint = "give it one, or read its position"
                reason = f"means nothing, since its axis has no reference: {hint}"
                self._refused[full_name] = (reason, Mistake.NO_REFERENCE)
            else:
                self._add_signal(full_name, field, task.axis.units.of(field.unit), producer)
        if not axis:
            self._owners |= dict.fromkeys([*self._readable, *self._refused], "a signal of the axis")

    def _add_applied(self, task: Task) -> None:
        """Adds `applied`, unless a block, a channel or the driver has that name."""
        name = qualified_name(task.axis.name, "applied")
        if name not in self._readable and name not in self._refused:
            field = fields_of(Sample)["applied"]
            self._add_signal(name, field, task.axis.units.of(field.unit), None)

    def _add_block(self, name: str, choice: BlockChoice) -> None:
        key = ("blocks", name)
        role = f"blocks.{name}"
        outputs = list(choice.outputs)
        self._reserve_name(name, "a block", key)
        port_names = [f"{name}.{port}" for port in outputs]
        if len(outputs) == 1:
            self._readable[name] = Readable(name, producer=role)
            self._readable[port_names[0]] = self._readable[name]
        else:
            for port_name in port_names:
                self._readable[port_name] = Readable(port_name, producer=role)
            reason = f"has several outputs: choose from {', '.join(port_names)}"
            self._refused[name] = (reason, Mistake.UNREADABLE_SIGNAL)
        for logged, field in _logged_fields(choice.kernel.state, f"{name}_"):
            self._reserve_name(logged, f"the logged state of the block {name}", key)
            self._add_signal(logged, field, field.unit, role)

    def _add_signal(self, name: str, field: RecordField, unit: str, producer: str | None) -> None:
        if field.dtype == float:
            self._readable[name] = Readable(name, unit, producer)
        else:
            reason = "is not a float, and only those can be wired: make that field one"
            self._refused[name] = (reason, Mistake.UNREADABLE_SIGNAL)

    def _reserve_name(self, name: str, owner: str, key: Key) -> None:
        if name in self._owners:
            problem = f"{name} would name both {owner} and {self._owners[name]}: rename it"
            raise error_at(key, problem, Mistake.NAME_COLLISION)
        self._owners[name] = owner


def _axis_signals(task: Task) -> Iterator[tuple[str, RecordField, str | None]]:
    """Yields each signal's name and field, and the role of the node that makes it, if one does."""
    sample = fields_of(Sample)
    controller = qualified_name(task.axis.name, "controller")
    limits = qualified_name(task.axis.name, "limits")
    for name in (*_REFERENCE_SIGNALS, *_MEASURED_SIGNALS):
        if name != "error_rate":
            yield name, sample[name], None
    yield "error_rate", sample["velocity"], None  # The sample has no field of its own for it.
    yield "control", sample["control"], controller
    yield "output", sample["output"], limits
    yield "coil_heat", fields_of(Guard)["coil_heat"], limits
    for section, choice in task.choices.items():
        producer = None if section == "differentiator" else controller
        for name, field in _logged_fields(choice.kernel.state, f"{section}_"):
            yield name, field, producer


def _logged_fields(record: type[Record], prefix: str = "") -> Iterator[tuple[str, RecordField]]:
    return ((prefix + name, field) for name, field in fields_of(record).items() if field.logged)
