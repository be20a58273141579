"""What to do, and on which rig."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract.table import MAX_TABLE_VALUES
from rtctl.errors import FieldError, InputError
from rtctl.kernels.filters.options import LinearOptions
from rtctl.log.layout import Layout, qualified_name
from rtctl.model.axis import plant_names
from rtctl.model.expectation import Expectation
from rtctl.model.kernel_choice import BlockChoice, FiltersChoice, KernelChoice, ReadTable
from rtctl.model.keys import refused_in, under
from rtctl.model.rig import Rig
from rtctl.model.signal_choice import SignalChoice
from rtctl.model.task import Task, check_task
from rtctl.model.user_code import UserFile
from rtctl.model.wiring import wire, with_units_stated

# By axis, the `limits` that stand under it, as they are written.
AxisLimits = Mapping[str, Mapping[str, Any]]

LONGEST_NOTE = 10_000  # characters


@dataclass(frozen=True)
class Experiment:
    """A validated experiment and the rig it is to run on, in SI units.

    `reference`, `disturbance`, `differentiator` and `controller` are those of its only axis.
    """

    name: str
    rate: float
    duration: float
    tasks: Mapping[str, Task]  # by axis, in the rig's order
    blocks: Mapping[str, BlockChoice]
    outputs: Mapping[str, str]  # the signal that drives each output channel
    layout: Layout
    expect: tuple[Expectation, ...]
    rig: Rig
    note: str = ""
    # What the rig file gave under each axis, which a study's `rig.limits` may not loosen.
    axis_limits: AxisLimits = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        name: str,
        rig: Rig,
        rate: float,
        duration: float,
        tasks: Iterable[Task],
        blocks: Mapping[str, BlockChoice] | None = None,
        outputs: Mapping[str, str] | None = None,
    ) -> "Experiment":
        """Checked and wired. Raises `FieldError`, whose key begins with `rig` if it is the rig's."""
        by_axis = {task.axis.name: task for task in tasks}
        for task in by_axis.values():
            with under(*task.key):
                check_task(task, rate, duration)
        blocks = dict(sorted((blocks or {}).items()))
        outputs = dict(sorted((outputs or {}).items()))
        layout = wire(rig, by_axis, blocks, outputs)
        experiment = cls(
            name,
            rate,
            duration,
            by_axis,
            with_units_stated(blocks, layout),
            outputs,
            layout,
            (),
            rig,
        )
        values = sum(table.size for table in experiment.tables.values())
        if values > MAX_TABLE_VALUES:
            raise FieldError(
                "",
                f"its tables hold {values:,} values, and the limit is {MAX_TABLE_VALUES:,}: thin them",
            )
        return experiment

    def with_task(self, task: Task) -> "Experiment":
        """With that in place of the task of its axis, checked and wired anew."""
        tasks = {**self.tasks, task.axis.name: task}
        with refused_in(self.name):
            wired = self.of(
                self.name,
                self.rig,
                self.rate,
                self.duration,
                tasks.values(),
                self.blocks,
                self.outputs,
            )
        return replace(self, tasks=wired.tasks, blocks=wired.blocks, layout=wired.layout)

    def task(self, axis: str | None = None) -> Task:
        """That of the axis of that name, or else of the only one."""
        return self.tasks[self.rig.axis(axis).name]

    def with_note(self, note: str) -> "Experiment":
        """Below the one that it has."""
        whole = "\n".join(filter(None, (self.note, note.encode(errors="replace").decode())))
        if len(whole) > LONGEST_NOTE:
            raise InputError(
                f"--note: has {len(whole):,} characters, and the limit is {LONGEST_NOTE:,}: shorten it"
            )
        return replace(self, note=whole)

    @property
    def reference(self) -> SignalChoice:
        return self.task().reference

    @property
    def disturbance(self) -> SignalChoice:
        return self.task().disturbance

    @property
    def differentiator(self) -> KernelChoice:
        return self.task().differentiator

    @property
    def controller(self) -> KernelChoice:
        return self.task().controller

    @property
    def choices(self) -> dict[str, KernelChoice]:
        """Every kernel and block that the file chooses, by role."""
        kernels = {
            qualified_name(name, role): own
            for name, task in self.tasks.items()
            for role, own in task.choices.items()
        }
        return kernels | {f"blocks.{name}": block for name, block in self.blocks.items()}

    @property
    def sources(self) -> dict[str, UserFile]:
        return {
            role: choice.source for role, choice in self.choices.items() if choice.source
        } | self.rig.sources

    @property
    def _tables(self) -> dict[str, ReadTable]:
        signals = {
            qualified_name(name, part): own
            for name, task in self.tasks.items()
            for part, own in task.signals.items()
        }
        owners: dict[str, KernelChoice | SignalChoice] = {**self.choices, **signals}
        return {
            f"{role}.{name}": table
            for role, owner in owners.items()
            for name, table in owner.tables.items()
        }

    @property
    def tables(self) -> dict[str, NDArray[np.float64]]:
        return {name: table.values for name, table in self._tables.items()}

    @property
    def warnings(self) -> list[str]:
        notes = [note for table in self._tables.values() for note in table.notes]
        for role, choice in self.choices.items():
            systems = (
                choice.options.filters if isinstance(choice, FiltersChoice) else [choice.options]
            )
            notes += [
                f"{role}: {text}"
                for own in systems
                if isinstance(own, LinearOptions)
                for text in own.warnings()
            ]
        return [
            *self.rig.warnings,
            *notes,
            *(self.unmodelled_inputs() if self.rig.driver_name == "sim" else ()),
        ]

    def unmodelled_inputs(self) -> list[str]:
        """A warning for each input that something is wired to, and that a simulation holds constant."""
        rig, read = self.rig, {wire.signal for node in self.layout.nodes for wire in node.wires}
        used = {channel.simulated_as for channel in rig.inputs} | {
            plant_names(axis)[1] for axis in rig.axes
        }
        spare = [
            name
            for name in (rig.shared_plant.outputs if rig.shared_plant else ())
            if name not in used
        ]
        return [
            f"the model does not have the input {channel.name}, so a simulation or rehearsal reads {channel.safe:g} "
            f"there and says little about what depends on it: set inputs.{channel.name}.simulated_as"
            + (f". Nothing reads the plant's {', '.join(spare)}" if spare else "")
            for channel in rig.inputs
            if channel.name in read
            and channel.simulated_as is None
            and channel.name != rig.emergency_stop
        ]

    def resolved(self) -> dict[str, Any]:
        """The experiment as a file would give it, with every default written out, and without its rig."""
        keys: dict[str, Any] = {"rate": self.rate, "duration": self.duration}
        if any(task.own_duration for task in self.tasks.values()):
            del keys["duration"]
        tasks = {name: task.resolved() for name, task in self.tasks.items()}
        keys |= tasks.get("", {"axes": tasks})
        blocks = {name: block.resolved() for name, block in self.blocks.items()}
        further = {"blocks": blocks, "outputs": dict(self.outputs), "note": self.note}
        expect = [entry.model_dump(by_alias=True, exclude_none=True) for entry in self.expect]
        return keys | {key: value for key, value in further.items() if value} | {"expect": expect}
