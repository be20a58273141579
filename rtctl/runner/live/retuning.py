"""Changes to a live run: validated, rehearsed, put on record, and only then handed to the loop."""

import copy
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtctl.config.document import Change, parse_overrides
from rtctl.config.experiment import Experiment
from rtctl.config.loading import Portable
from rtctl.contract import Phase
from rtctl.errors import InputError, RigError, printable
from rtctl.realtime.limits import TIGHTER
from rtctl.realtime.ring import rows_between
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import Program, program_after, revision_of
from rtctl.runner.engine.rehearsal import Present, WouldTrip, glance_at, rehearse_change
from rtctl.runner.paced.recorder import Recorder
from rtctl.runner.paced.shared import SharedRun

_LIVE_KEYS = (("controller",), ("differentiator",), ("reference",), ("disturbance",), ("rig", "limits"))
_FIXED_LIMITS = ("safe_output", "coil_thermal_time")
_LOAD_SPAN = 0.5  # s over which the present load is averaged


class Retuner:
    """One change at a time: only the command thread uses it."""

    def __init__(self, experiment: Experiment, machine: Machine, shared: SharedRun, recorder: Recorder) -> None:
        self.experiment = experiment
        self._program = machine.program
        self._machine, self._shared, self._recorder = machine, shared, recorder
        self._blending_until = 0  # a tick

    def apply(self, overrides: Sequence[str], wanted: Callable[[], bool]) -> dict[str, Any]:
        """Gives the tick and time at which the change took effect. It is dropped once it is not `wanted`."""
        changes = parse_overrides(overrides, flag="set")
        for change in changes:
            self._check_key(change)
        experiment = Portable.of(self.experiment).load(changes)
        program = program_after(self._program, experiment)
        self._check_values(experiment, program)
        moves = program.schedule().blend != self._program.schedule().blend
        # A blend starts from the signal before it, so the last one must be over.
        earliest = self._blending_until if moves else 0
        row = self._await(lambda row: row["phase"] != Phase.PARK and row["tick"] >= earliest, wanted)
        if moves and row["phase"] == Phase.APPROACH:
            raise InputError("the run is still in its approach: change its signals once the experiment has begun")
        warnings = [] if experiment.rig.driver(experiment.rate).stepped else self._rehearse(experiment, program, wanted)
        self._await(lambda row: row["phase"] != Phase.PARK, wanted)

        try:
            number = self._recorder.add_revision(revision_of(experiment, program, printable(" ".join(overrides))))
        except OSError as error:
            raise RigError(f"the change cannot be logged ({error.strerror}), so the run is parking") from None
        before = self._shared.exchange.written
        self._machine.revise(number, program.records)
        self._await(lambda row: row["revision"] == number)
        written = self._shared.exchange.written
        rows = rows_between(self._shared.rows, max(before, written - len(self._shared.rows) // 2), written)
        row = rows[np.argmax(rows["revision"] == number)]
        self.experiment, self._program = experiment, program
        if moves:
            self._blending_until = int(row["tick"]) + program.schedule().lift_ticks
        return {"tick": int(row["tick"]), "time": float(row["time"]), "warnings": warnings}

    def _rehearse(self, experiment: Experiment, program: Program, wanted: Callable[[], bool]) -> list[str]:
        """Raises `WouldTrip`, or gives warnings."""
        present = self._present(wanted)
        try:
            warnings = rehearse_change(experiment, program, present)
            glance_at(experiment, program, self._present(wanted))  # the rig has moved on meanwhile
        except WouldTrip:
            if program.schedule().blend == self._program.schedule().blend or not self._trips_as_it_is(present):
                raise
            # The old signal, which fades out slowly, must not stand in the way of a better one.
            unblended = copy.deepcopy(program.schedule())
            unblended.blend = 0
            at_once = replace(program, records=program.records | {"schedule": unblended})
            warnings = rehearse_change(experiment, at_once, present)
            warnings.append("on the model, the old signal would trip before it has faded out")
        return warnings

    def _trips_as_it_is(self, present: Present) -> bool:
        try:
            glance_at(self.experiment, self._program, present)
        except WouldTrip:
            return True
        return False

    def _present(self, wanted: Callable[[], bool]) -> Present:
        exchange, limits = self._shared.exchange, self._program.limits()
        exchange.state_asked += 1
        self._await(lambda row: row["phase"] != Phase.PARK and exchange.state_given == exchange.state_asked, wanted)
        self._machine.restore(state := self._shared.outbox.copy())
        span = min(round(_LOAD_SPAN * self._program.rate), len(self._shared.rows) // 2)
        written = exchange.written
        rows = rows_between(self._shared.rows, max(0, written - span), written)
        lifted = rows[(rows["phase"] != Phase.APPROACH) | (rows["position"] > limits.start_max)]
        load = float(lifted["guard_load"].mean()) if len(lifted) else limits.hold
        return Present(state, self._machine.sample.tick, load)

    def _await(self, reached: Callable[[Any], bool], wanted: Callable[[], bool] = lambda: True) -> Any:
        """The first newest row for which `reached` holds, unless the run ends or parks before that."""
        while wanted() and not self._recorder.finished.is_set():
            row = self._shared.last_row
            if row is not None and reached(row):
                return row
            if row is not None and row["phase"] == Phase.PARK and row["revision"] == self._shared.exchange.revision:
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
        for key in _FIXED_LIMITS:
            if getattr(experiment.rig.limits, key) != getattr(self.experiment.rig.limits, key):
                raise InputError(f"rig.limits.{key}: cannot change in a live run: edit the rig file")
        for name, tighter in TIGHTER.items():
            old, new = getattr(self._program.limits(), name), getattr(program.limits(), name)
            if tighter(old, new) != new:
                raise InputError(
                    f"rig.limits: {name} cannot be loosened in a live run, from {old:g}: edit the rig file"
                )
