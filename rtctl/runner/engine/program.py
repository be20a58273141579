"""Turns an experiment into the kernels and numeric records that the tick runs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Kernel, Record
from rtctl.contract.options import ENDLESS
from rtctl.jit.checked import CheckedCode
from rtctl.jit.record import fields_of, memory_of
from rtctl.kernels import schedule
from rtctl.kernels.controllers import hold_pid
from rtctl.kernels.filters.handover import hand_over
from rtctl.kernels.filters.stepping import System
from rtctl.kernels.schedule import PARTS, Schedule
from rtctl.kernels.signals.records import Source
from rtctl.linear.hold_design import hold_gains
from rtctl.log.layout import Layout, qualified
from rtctl.model.experiment import Experiment
from rtctl.realtime.limits import OF_BLOCKS, TIGHTER, Limits
from rtctl.runner.engine.settings import channel_limits, limits_for, schedule_for


@dataclass(frozen=True)
class Program:
    """A role is `AXIS.schedule`, `.hold`, `.differentiator`, `.controller`, `.filters` or `.limits`; or
    `blocks.NAME`, `inputs.NAME` or `outputs.NAME`."""

    rate: float
    kernels: dict[str, Kernel]  # by role
    records: dict[str, Record]  # each kernel's gains, and each axis's and channel's limits
    layout: Layout = field(default_factory=Layout)
    tables: Mapping[str, NDArray[np.float64]] = field(
        default_factory=dict
    )  # by role and field, each a matrix
    has_users_plant: bool = False

    @property
    def has_users_code(self) -> bool:
        return self.has_users_plant or any(
            isinstance(kernel.step, CheckedCode) for kernel in self.kernels.values()
        )

    @property
    def axes(self) -> list[str]:
        return [axis.name for axis in self.layout.axes]

    def schedule(self, axis: str = "") -> Schedule:
        record = self.records[qualified(axis, "schedule")]
        assert isinstance(record, Schedule)
        return record

    def limits(self, axis: str = "") -> Limits:
        record = self.records[qualified(axis, "limits")]
        assert isinstance(record, Limits)
        return record

    @property
    def schedules(self) -> list[Schedule]:
        return [self.schedule(axis) for axis in self.axes]

    @property
    def sources(self) -> dict[str, Source]:
        return {
            name: own
            for role, record in self.records.items()
            for name, own in sources_in(role, record).items()
        }

    @property
    def park_ticks(self) -> int:
        """The most that a park can take."""
        return max(each.longest_park_ticks for each in self.schedules)

    @property
    def park_begins(self) -> int:
        """The tick, unless the run is cut short."""
        return self.schedules[0].approach_ticks + self.schedules[0].experiment_ticks

    @property
    def ticks(self) -> int:
        """The most rows that a run can have."""
        return self.park_begins + self.park_ticks + 1

    @property
    def usual_ticks(self) -> int:
        """With a park that need not brake for long."""
        return self.park_begins + max(each.park_ticks for each in self.schedules) + 1

    def __getstate__(self) -> dict[str, Any]:
        """A kernel's gains go as bytes, since their class may be known only to the kernel."""
        gains = {role: memory_of(self.records[role]).tobytes() for role in self.kernels}
        return vars(self) | {"records": self.records | gains}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for role, kernel in self.kernels.items():
            self.records[role] = kernel.gains.over(bytearray(state["records"][role]))

    def changed(self, records: Mapping[str, Record]) -> "Program":
        return replace(self, records=self.records | dict(records))


def program_for(experiment: Experiment, heat: Mapping[str, float] | None = None) -> Program:
    """`heat` is what earlier runs have left in each axis's coil, in A²."""
    rig, rate = experiment.rig, experiment.rate
    driver = rig.driver(rate)
    kernels: dict[str, Kernel] = {}
    records: dict[str, Record] = {}
    for name, task in experiment.tasks.items():
        axis, converters, warmth = task.axis, driver.converters(name), (heat or {}).get(name, 0.0)
        strongest = max(map(abs, axis.limits.output))
        given = axis.transfer.given_feedback() if axis.transfer else None
        kernels |= {
            qualified(name, "schedule"): schedule.step,
            qualified(name, "hold"): hold_pid.step,
        }
        records |= {
            qualified(name, "schedule"): schedule_for(
                task, rate, experiment.duration, rig.approach_ticks(rate)
            ),
            qualified(name, "hold"): hold_gains(
                axis.plant, rate, converters.sensor_resolution, strongest, given
            ),
            qualified(name, "limits"): limits_for(
                axis, rate, converters, stepped=driver.stepped, heat=warmth
            ),
        }
    for role, choice in experiment.choices.items():
        kernels[role], records[role] = choice.kernel, choice.gains()
    records |= {
        f"inputs.{channel.name}": channel_limits(channel, rig.emergency_stop)
        for channel in rig.inputs
    }
    records |= {
        f"outputs.{channel.name}": channel_limits(channel, rig.enable) for channel in rig.outputs
    }
    program = Program(
        rate, kernels, records, experiment.layout, experiment.tables, bool(experiment.rig.sources)
    )
    for node in experiment.layout.nodes:
        if isinstance(own := records[node.role], Limits) and node.wires:
            own.driving_min, own.driving_max = (
                experiment.blocks[node.wires[0].signal].limits or ENDLESS
            )
    for name in program.axes:  # they share one loop, and one park
        program.limits(name).longest_gap, program.limits(name).missed_share = (
            rig.longest_gap,
            rig.missed_share,
        )
        program.schedule(name).longest_park_ticks = program.park_ticks
    return program


def sources_in(role: str, record: Record) -> dict[str, Source]:
    """By the name of the signal or the block. They are not copies."""
    if isinstance(record, Schedule):
        return {
            role.removesuffix("schedule") + part: own
            for part, own in zip(PARTS, record.sources, strict=True)
        }
    return {role: record} if isinstance(record, Source) else {}


def hand_over_systems(before: Program, after: Program) -> None:
    for role, record in after.records.items():
        if isinstance(record, System) and isinstance(old := before.records.get(role), System):
            hand_over(old, record)


def program_after(
    before: Program, experiment: Experiment, restarted: Collection[str] = ()
) -> Program:
    """The program that a live change leads to. It keeps the kernels, and what the guards know of the rig.

    The signals that are `restarted` take their time from the change on.
    """
    program = replace(program_for(experiment), kernels=before.kernels, tables=before.tables)
    hand_over_systems(before, program)
    earlier = before.sources
    for name, source in program.sources.items():
        source.signal.restarts = earlier[name].signal.restarts + (name in restarted)
    for axis in program.axes:
        for name in fields_of(Limits).keys() - {*TIGHTER, *OF_BLOCKS}:
            setattr(program.limits(axis), name, getattr(before.limits(axis), name))
        program.records[qualified(axis, "hold")] = before.records[qualified(axis, "hold")]
        old, new = before.schedule(axis), program.schedule(axis)
        new.longest_park_ticks = old.longest_park_ticks  # the ring has kept room for no more
        new.model = old.model
        was, now = memory_of(old), memory_of(new)
        moved = was["sources"].tobytes() != now["sources"].tobytes()
        new.blend, now["before"] = (
            old.blend + moved,
            was["sources"]["signal"] if moved else was["before"],
        )
    return program
