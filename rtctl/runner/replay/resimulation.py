"""Reruns a logged experiment in closed loop on its rig's model."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rtctl.config.document import Overrides
from rtctl.errors import InputError
from rtctl.log.layout import qualified
from rtctl.log.model import BATCH, EXPERIMENT, EventFinder, Recording
from rtctl.log.spool import SpooledSignals
from rtctl.log.writer import new_log
from rtctl.model.user_code import UserFile
from rtctl.runner.engine.ending import conclude
from rtctl.runner.engine.header import revision_of
from rtctl.runner.engine.program import program_after
from rtctl.runner.engine.result import Result
from rtctl.runner.engine.unpaced import simulation
from rtctl.runner.replay.comparison import Replay, compare, comparing, note_difference
from rtctl.runner.replay.logged import logged_experiment, restarted_by, revision_ticks


def resimulate(
    log: Recording, overrides: Overrides | None, path: Path | None, sources: Mapping[str, UserFile]
) -> Replay:
    """Compares the position, at the same times of the experiment phase."""
    experiment = logged_experiment(log, 0, overrides, sources, simulated=True)
    if experiment.rate != log.rate:
        raise InputError(
            f"rate: cannot differ from the log's {log.rate:g} Hz in a comparison: use `rtctl run --fast`"
        )
    with simulation(experiment, capacity=BATCH) as run:
        header, machine = run.header(), run.machine
        header.attributes.update(name=f"model of {log.name}", replay_of=str(log.path))
        # An override may have changed how long the approach takes.
        first = next(log.signals.batches("tick", "time", size=1))
        shift = (
            machine.program.schedules[0].approach_ticks
            + round(first["time"][0] * log.rate)
            - first["tick"][0]
        )
        changes, program = [], machine.program
        for number, at in revision_ticks(log).items():
            revised = logged_experiment(log, number, overrides, sources, simulated=True)
            program = program_after(program, revised, restarted_by(log, number))
            header.revisions.append(
                revision_of(revised, program, log.header.revisions[number].changes)
            )
            changes.append((at + shift, program))
        signals, events = SpooledSignals(machine.row, machine.program.ticks), EventFinder(header)
        with new_log(path, header) as keep:
            for rows in run.batches(changes):
                signals.append(rows)
                keep(rows)
                if path is None:  # else the log's writer finds them
                    events.scan(rows)
            conclude(header, run.last_row, run.ending(header))
            outcome = _compared(
                log, signals, [qualified(axis, "position") for axis in program.axes], shift
            )
            status, reason = header.attributes["status"], header.attributes["stop_reason"]
            if not outcome.rows:
                raise InputError(f"{log.path}: shares no experiment phase with the model: {reason}")
    if status != "completed":
        outcome.notes.append(f"the model {status}: {reason}")
    outcome.result = Result(header, signals)
    return outcome


def _compared(log: Recording, model: SpooledSignals, positions: list[str], shift: int) -> Replay:
    """The model's row for a tick of the log is `shift` further on."""
    outcome, names = comparing(positions, log.units), ["tick", "phase", *positions]
    for batch in log.signals.batches(*names):
        during = batch["phase"] == EXPERIMENT
        index = batch["tick"] + shift
        both = during & (index >= 0) & (index < model.rows)
        if (wanted := index[both]).size:
            first, end = int(wanted.min()), int(wanted.max()) + 1
            columns = {name: model.between(name, first, end)[wanted - first] for name in names}
            rows = np.rec.fromarrays(
                list(columns.values()), [(name, own.dtype) for name, own in columns.items()]
            )
            both[both] = shared = rows["phase"] == EXPERIMENT
            compare(outcome, {name: batch[name][both] for name in positions}, rows[shared])
        if (alone := np.flatnonzero(during & ~both)).size:
            note_difference(outcome, batch["tick"][alone[0]], "phase")
    return outcome
