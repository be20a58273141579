"""Changes to a live run: validated, rehearsed, put on record, and only then handed to the loop."""

import copy
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.config.document import Change, parse_overrides
from rtctl.config.loading import Portable
from rtctl.config.overrides import in_full
from rtctl.contract import Phase
from rtctl.errors import InputError, RigError, printable, suggest
from rtctl.kernels.schedule import PARTS
from rtctl.log.layout import qualified
from rtctl.log.model import of_axis
from rtctl.model.experiment import Experiment
from rtctl.model.keys import Key
from rtctl.realtime.limits import TIGHTER, Limits
from rtctl.realtime.ring import rows_between
from rtctl.runner.engine.header import revision_of
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import Program, program_after
from rtctl.runner.engine.rehearsal import Present, WouldTrip, glance_at, rehearse_change
from rtctl.runner.paced.recorder import Recorder
from rtctl.runner.paced.shared import SharedRun

_LIVE_PARTS = ("controller", "filters", "differentiator", *PARTS, "limits")
_OF_SIZE = (
    "value",
    "amplitude",
    "rms",
    "scale",
    "offset",
    "fade_in",
)  # of a signal, whose time goes on if they change
_FIXED_LIMITS = ("safe_output", "coil_thermal_time")
_LOAD_SPAN = 0.5  # s over which the present load is averaged


class Retuner:
    """One change at a time: only the command thread uses it."""

    def __init__(
        self, experiment: Experiment, machine: Machine, shared: SharedRun, recorder: Recorder
    ) -> None:
        self.experiment = experiment
        self._program = machine.program
        self._machine, self._shared, self._recorder = machine, shared, recorder
        self._blending_until = 0  # a tick

    def apply(self, overrides: Sequence[str], wanted: Callable[[], bool]) -> dict[str, Any]:
        """Gives the tick and time at which the change took effect. It is dropped once it is not `wanted`."""
        changes = in_full(parse_overrides(overrides, flag="set"), self.experiment.rig.axes)
        restarted = self._restarted(changes)
        experiment = Portable.of(self.experiment).load(changes)
        self._check_structure(experiment)
        program = program_after(self._program, experiment, restarted)
        self._check_limits(experiment, program)
        moves = self._moved(program)
        # A blend starts from the signal before it, so the last one must be over.
        earliest = self._blending_until if moves else 0
        row = self._await(
            lambda row: row["phase"] != Phase.PARK and row["tick"] >= earliest, wanted
        )
        if moves and row["phase"] == Phase.APPROACH:
            raise InputError(
                "the run is still in its approach: change its signals once the experiment has begun"
            )
        warnings = (
            []
            if experiment.rig.driver(experiment.rate).stepped
            else self._rehearse(experiment, program, wanted)
        )
        self._await(lambda row: row["phase"] != Phase.PARK, wanted)

        try:
            number = self._recorder.add_revision(
                revision_of(experiment, program, printable(" ".join(overrides)))
            )
        except OSError as error:
            raise RigError(
                f"the change cannot be logged ({error.strerror}), so the run is parking"
            ) from None
        before = self._shared.exchange.written
        self._machine.revise(number, program.records)
        self._await(lambda row: row["revision"] == number)
        written = self._shared.exchange.written
        rows = rows_between(
            self._shared.rows, max(before, written - len(self._shared.rows) // 2), written
        )
        row = rows[np.argmax(rows["revision"] == number)]
        self.experiment, self._program = experiment, program
        if moves:
            self._blending_until = int(row["tick"]) + max(
                program.schedule(axis).lift_ticks for axis in moves
            )
        return {"tick": int(row["tick"]), "time": float(row["time"]), "warnings": warnings}

    def _restarted(self, changes: list[Change]) -> list[str]:
        """The roles whose time goes back to 0, if they are signals."""
        checked = [self._check_key(change) for change in changes]
        for change, (role, keys) in zip(changes, checked, strict=True):
            if (
                keys[-1:] == ("slope",)
                and role.endswith("reference")
                and (role, (*keys[:-1], "offset")) not in checked
            ):
                mend = "set its offset too, to where it should go on from"
                raise InputError(
                    f"{change.place}: would start the ramp again, and send the axis back there: {mend}"
                )
        return [role for role, keys in checked if not set(keys) & set(_OF_SIZE)]

    def _moved(self, program: Program) -> list[str]:
        """The axes whose signals it changes."""
        return [
            axis
            for axis in program.axes
            if program.schedule(axis).blend != self._program.schedule(axis).blend
        ]

    def _rehearse(
        self, experiment: Experiment, program: Program, wanted: Callable[[], bool]
    ) -> list[str]:
        """Raises `WouldTrip`, or gives warnings."""
        present = self._present(wanted)
        try:
            warnings = rehearse_change(experiment, program, present)
            glance_at(experiment, program, self._present(wanted))  # the rig has moved on meanwhile
        except WouldTrip:
            if not self._moved(program) or not self._trips_as_it_is(present):
                raise
            # The old signal, which fades out slowly, must not stand in the way of a better one.
            unblended = {
                qualified(axis, "schedule"): copy.deepcopy(program.schedule(axis))
                for axis in program.axes
            }
            for schedule in unblended.values():
                schedule.blend = 0
            warnings = rehearse_change(experiment, program.changed(unblended), present)
            warnings.append("on the model, the old signal would trip before it has faded out")
        return warnings

    def _trips_as_it_is(self, present: Present) -> bool:
        try:
            glance_at(self.experiment, self._program, present)
        except WouldTrip:
            return True
        return False

    def _present(self, wanted: Callable[[], bool]) -> Present:
        exchange = self._shared.exchange
        exchange.state_asked += 1
        self._await(
            lambda row: row["phase"] != Phase.PARK and exchange.state_given == exchange.state_asked,
            wanted,
        )
        self._machine.restore(state := self._shared.outbox.copy())
        span = min(round(_LOAD_SPAN * self._program.rate), len(self._shared.rows) // 2)
        written = exchange.written
        rows = rows_between(self._shared.rows, max(0, written - span), written)
        loads = {}
        for axis, sample in self._machine.memory.samples.items():
            limits = self._program.limits(axis)
            loads[axis] = _load(of_axis(rows, axis), limits) + limits.spring * (
                sample.position - limits.relaxed
            )
        return Present(state, self._machine.sample.tick, loads)

    def _await(
        self, reached: Callable[[Any], bool], wanted: Callable[[], bool] = lambda: True
    ) -> Any:
        """The first newest row for which `reached` holds, unless the run ends or parks before that."""
        while wanted() and not self._recorder.finished.is_set():
            row = self._shared.last_row
            if row is not None and reached(row):
                return row
            if (
                row is not None
                and row["phase"] == Phase.PARK
                and row["revision"] == self._shared.exchange.revision
            ):
                break
            time.sleep(0.002)
        raise RigError("the run is ending, so nothing was changed")

    def _check_key(self, change: Change) -> tuple[str, Key]:
        """Gives the role that it changes, and the rest of its key."""
        key, value, place = change
        in_rig = key[0] == "rig"
        key = key[in_rig:]
        owner, rest = (
            (str(key[1]), key[2:]) if len(key) > 1 and key[0] in ("axes", "blocks") else ("", key)
        )
        if key[:1] == ("blocks",) and owner and not in_rig:
            role, rest = f"blocks.{owner}", ("", *rest)
            if owner not in self.experiment.blocks:
                raise InputError(
                    f"{place}: there is no such block: {suggest(owner, self.experiment.blocks)}"
                )
        elif rest and rest[0] in _LIVE_PARTS and in_rig == (rest[0] == "limits"):
            role = qualified(owner, str(rest[0]))
            self._check_axis(owner, change)
        elif not in_rig and (section := self.experiment.layout.section_of(key[0])):
            raise InputError(f'{place}: needs its section: put "{section}." before it')
        else:
            raise InputError(
                f"{place}: cannot change in a live run: only gains, signals and rig.limits can"
            )
        choice, written = (
            self.experiment.choices.get(role),
            value.get("type") if isinstance(value, dict) else value,
        )
        if (
            choice
            and rest[0] != "filters"
            and rest[1:] in ((), ("type",))
            and written != choice.name
        ):
            raise InputError(
                f"{place}: the type must stay {choice.name}: start a new run for another"
            )
        return role, rest[1:]

    def _check_axis(self, owner: str, change: Change) -> None:
        names = [name for name in self.experiment.tasks if name]
        if names and not owner:
            key = ".".join(map(str, change.key))
            raise InputError(
                f"{change.place}: belongs to one axis: write axes.AXIS.{key}, with one of {', '.join(names)}"
            )
        if owner and owner not in names:
            mend = (
                suggest(owner, names)
                if names
                else f"the only one has no name, so leave out axes.{owner}"
            )
            raise InputError(f"{change.place}: there is no such axis: {mend}")

    def _check_structure(self, experiment: Experiment) -> None:
        before = self.experiment
        if experiment.duration != before.duration:
            raise InputError("this would change the run's duration: start a new run instead")
        for name, task in experiment.tasks.items():
            if (task.stays, task.has_reference) != (
                before.tasks[name].stays,
                before.tasks[name].has_reference,
            ):
                axis = f"the axis {name}".strip()
                raise InputError(
                    f"{axis} began without a reference, so it cannot get one: start a new run instead"
                )
        if experiment.layout != before.layout:
            raise InputError(
                "this would change the wiring: only gains, signals and rig.limits can. Start a new run"
            )
        if experiment.choices.keys() != before.choices.keys():
            raise InputError(
                "an axis cannot get its first filter, or lose its last, in a live run: start a new run"
            )
        for name, table in experiment.tables.items():
            if not np.array_equal(table, self._program.tables.get(name, ())):
                raise InputError(
                    f"{name}: tables are loaded before the start, and cannot change: start a new run"
                )

    def _check_limits(self, experiment: Experiment, program: Program) -> None:
        for axis, now in experiment.rig.axes.items():
            place = ".".join(map(str, ("rig", *now.key, "limits")))
            for key in _FIXED_LIMITS:
                if getattr(now.limits, key) != getattr(self.experiment.rig.axes[axis].limits, key):
                    raise InputError(
                        f"{place}.{key}: cannot change in a live run: edit the rig file"
                    )
            for name, tighter in TIGHTER.items():
                old, new = (
                    getattr(self._program.limits(axis), name),
                    getattr(program.limits(axis), name),
                )
                if tighter(old, new) != new:
                    raise InputError(
                        f"{place}: {name} cannot be loosened in a live run, from {old:g}: edit the rig file"
                    )


def _load(rows: NDArray[Any], limits: Limits) -> float:
    """The output that would hold an axis still, but for its spring. On its stop, nothing shows that."""
    beyond = (
        rows["position"] > limits.start_max
        if limits.stop_side > 0
        else rows["position"] < limits.start_min
    )
    lifted = rows[(rows["phase"] != Phase.APPROACH) | beyond | (limits.stop_side == 0)]
    return float(lifted["guard_load"].mean()) if len(lifted) else limits.hold
