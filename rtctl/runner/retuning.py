"""Changes to a live run: validated, rehearsed, put on record, and only then handed to the loop."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rtctl.config.document import Change, parse_overrides
from rtctl.config.experiment import Experiment
from rtctl.config.loading import Portable
from rtctl.contract import Phase
from rtctl.contract.record import fields_of
from rtctl.errors import InputError, RigError, printable
from rtctl.realtime.ring import rows_between
from rtctl.runner.machine import Machine
from rtctl.runner.program import Program, program_after, revision_of
from rtctl.runner.recorder import Recorder
from rtctl.runner.shared import SharedRun
from rtctl.runner.unpaced import rehearse

_LIVE_KEYS = (("controller",), ("differentiator",), ("reference",), ("disturbance",), ("rig", "limits"))
_FIXED_LIMITS = {"safe_output": "safe_output", "cooling_rate": "coil_thermal_time"}


class Retuner:
    """One change at a time: only the command thread uses it."""

    def __init__(self, experiment: Experiment, machine: Machine, shared: SharedRun, recorder: Recorder) -> None:
        self._original = self.experiment = experiment
        self._program = machine.program
        self._machine, self._shared, self._recorder = machine, shared, recorder
        self._history: list[tuple[int, Program]] = []
        self._blending_until = 0  # a tick

    def apply(self, overrides: Sequence[str], wanted: Callable[[], bool]) -> dict[str, Any]:
        """Gives the tick and time at which the change took effect. It is dropped once it is not `wanted`."""
        changes = [change._replace(place=change.place.removeprefix("--")) for change in parse_overrides(overrides)]
        for change in changes:
            self._check_key(change)
        experiment = Portable.of(self.experiment).load(changes)
        program = program_after(self._program, experiment)
        self._check_values(experiment, program)
        moves = program.schedule.blend != self._program.schedule.blend
        # A blend starts from the signal before it, so the last one must be over.
        earliest = self._blending_until if moves else 0
        row = self._await(lambda row: row["phase"] != Phase.PARK and row["tick"] >= earliest, wanted)
        if moves and row["phase"] == Phase.APPROACH:
            raise InputError("the run is still in its approach: change its signals once the experiment has begun")
        if not experiment.rig.driver(experiment.rate).stepped:
            rehearse(self._original, [*self._history, (int(row["tick"]), program)])
        self._await(lambda row: row["phase"] != Phase.PARK, wanted)

        try:
            number = self._recorder.add_revision(revision_of(experiment, program, printable(" ".join(overrides))))
        except OSError as error:
            raise RigError(f"the change cannot be logged ({error.strerror}), so the run is parking") from None
        before = self._shared.channel.written
        self._machine.revise(number, program.records)
        self._await(lambda row: row["revision"] == number)
        written = self._shared.channel.written
        rows = rows_between(self._shared.rows, max(before, written - len(self._shared.rows) // 2), written)
        row = rows[np.argmax(rows["revision"] == number)]
        self.experiment, self._program = experiment, program
        self._history.append((int(row["tick"]), program))
        if moves:
            self._blending_until = int(row["tick"]) + program.schedule.lift_ticks
        return {"tick": int(row["tick"]), "time": float(row["time"])}

    def _await(self, reached: Callable[[Any], bool], wanted: Callable[[], bool] = lambda: True) -> Any:
        """The first newest row for which `reached` holds, unless the run ends or parks before that."""
        while wanted() and not self._recorder.finished.is_set():
            row = self._shared.last_row
            if row is not None and reached(row):
                return row
            if row is not None and row["phase"] == Phase.PARK and row["revision"] == self._shared.channel.revision:
                break
            time.sleep(0.002)
        raise RigError("the run is ending, so nothing was changed")

    def _check_key(self, change: Change) -> None:
        key, value, place = change
        if not any(key[: len(live)] == live for live in _LIVE_KEYS):
            raise InputError(f"{place}: cannot change in a live run: only gains, signals and rig.limits can")
        if key[0] in ("controller", "differentiator") and key[1:] in ((), ("type",)):
            written = value.get("type") if isinstance(value, dict) else value
            if written != (name := getattr(self.experiment, str(key[0])).name):
                raise InputError(f"{place}: the type must stay {name}: start a new run for another")

    def _check_values(self, experiment: Experiment, program: Program) -> None:
        if experiment.duration != self.experiment.duration:
            raise InputError("this would change the run's duration: start a new run instead")
        before, after = self._program.records["limits"], program.records["limits"]
        for name in fields_of(before):
            old, new = getattr(before, name), getattr(after, name)
            if name in _FIXED_LIMITS and new != old:
                raise InputError(f"rig.limits.{_FIXED_LIMITS[name]}: cannot change in a live run: edit the rig file")
            if new < old if name.endswith("_min") else new > old:
                raise InputError(
                    f"rig.limits: {name} cannot be loosened in a live run, from {old:g}: edit the rig file"
                )
