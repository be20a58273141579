"""Recomputes a logged run with the same tick."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.config.document import Overrides, parse_overrides
from rtctl.config.loading import FileName
from rtctl.config.user_kernels import Source
from rtctl.contract import Nothing, Port
from rtctl.contract.record import dtype_of, fields_of
from rtctl.errors import InputError
from rtctl.log.model import BATCH, Header, Recording
from rtctl.log.writer import new_log
from rtctl.realtime import playback, tick
from rtctl.runner.engine.ending import Ending, conclude, ending_of
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import Program, describe_kernels, program_for, revision_of
from rtctl.runner.engine.result import open_log
from rtctl.runner.replay.comparison import Replay, compare, note_difference
from rtctl.runner.replay.logged import logged_experiment, logged_program, named_sources, revision_ticks
from rtctl.runner.replay.resimulation import resimulate

_INPUTS = tuple(fields_of(playback.Inputs))
_TIMINGS = ("lateness", "work")
_REPLAYED_KEYS = (("controller",), ("differentiator",), ("rig", "limits"))


def replay(
    log: FileName | Recording,
    overrides: Overrides | None = None,
    *,
    simulate: bool = False,
    kernel: FileName | Sequence[FileName] = (),
    output: FileName | None = None,
) -> Replay:
    """Feeds a log's measurements through the tick again, and compares every computed signal bit for bit.

    `overrides` shows what other gains would have commanded. `simulate` instead reruns the experiment in
    closed loop on the rig's model, and compares the position. `output` names a log for the recomputed run.
    `kernel` names the file of a kernel of your own; the copy in the log is never run.
    """
    log = log if isinstance(log, Recording) else open_log(log)
    if not log.signals.rows:
        raise InputError(f"{log.path}: has no rows, so there is nothing to replay")
    path = None if output is None else Path(output)
    sources, notes = named_sources(log, [kernel] if isinstance(kernel, str | PathLike) else kernel)
    outcome = (resimulate if simulate else _recompute)(log, overrides, path, sources)
    outcome.notes += notes
    return outcome


def _recompute(log: Recording, overrides: Overrides | None, path: Path | None, sources: Mapping[str, Source]) -> Replay:
    programs, header = _programs(log, overrides, sources)
    machine = Machine(programs[0], Nothing)
    header.columns = machine.columns
    outcome = Replay("output")
    with new_log(path, header) as keep:
        for rows in _play(log, machine, programs, outcome):
            keep(rows)
            last = rows[-1].copy()
        ending = ending_of(last, header)
        conclude(header, last, ending or Ending("incomplete", "the replayed log ends here"))
    if outcome.rows < log.signals.rows:
        note_difference(outcome, last["tick"], "trip" if last["trip"] else "last")
        outcome.notes.append(f"the replay ends before the log does: {header.attributes['stop_reason']}")
    if not outcome.identical and not overrides:
        outcome.notes += _corrections(log, programs[0]) + _other_data(log, programs[0], sources)
    outcome.result = open_log(path) if path else None
    return outcome


def _programs(
    log: Recording, overrides: Overrides | None, sources: Mapping[str, Source]
) -> tuple[list[Program], Header]:
    """One program per revision, and the header of the recomputed run."""
    revision_ticks(log)
    programs = [logged_program(log, number, sources) for number in range(len(log.header.revisions))]
    attributes = log.header.attributes | {"paced": False, "replay_of": str(log.path)}
    header = Header(attributes, [], dict(log.header.kernels), list(log.header.revisions))
    edited = {role: s for role, s in sources.items() if s.sha256 != header.kernels[role].get("sha256")}
    for role, source in edited.items():
        header.kernels[role] = header.kernels[role] | {"source": source.text, "sha256": source.sha256}
    for role in sources:
        header.kernels[role] = header.kernels[role] | {"fingerprint": programs[0].kernels[role].step.fingerprint}
    roles = set()
    for key, _, place in parse_overrides(overrides):
        if not any(key[: len(known)] == known for known in _REPLAYED_KEYS):
            raise InputError(
                f"{place}: cannot change a replay, whose inputs are the logged ones: add --simulate, "
                "or set a key of controller, differentiator or rig.limits"
            )
        roles.add("limits" if key[0] == "rig" else str(key[0]))
    for number, logged in enumerate(programs if roles else ()):
        experiment = logged_experiment(log, number, overrides, sources)
        fresh = program_for(experiment, logged.limits().initial_heat)
        # The model's rig only warns where the logged one tripped.
        fresh.limits().saturation_trips |= logged.limits().saturation_trips
        fresh.limits().response_trips |= logged.limits().response_trips
        fresh.limits().dead_band, fresh.limits().quantised = logged.limits().dead_band, logged.limits().quantised
        kernels = logged.kernels | {role: fresh.kernels[role] for role in roles - {"limits"}}
        programs[number] = Program(log.rate, kernels, logged.records | {role: fresh.records[role] for role in roles})
        before, after = header.revisions[number], revision_of(experiment, programs[number])
        header.revisions[number] = replace(before, experiment=after.experiment, records=before.records | after.records)
        header.kernels = describe_kernels(experiment, fresh)
    if roles or edited:
        # These outputs never reached a coil, whatever rig the measurements came from.
        attributes.update(simulated=True, name=f"{log.name} with other settings")
    return programs, header


def _play(log: Recording, machine: Machine, programs: list[Program], outcome: Replay) -> Iterator[NDArray[Any]]:
    tape = playback.Tape()
    machine.write_into(np.empty(BATCH, machine.row))
    machine.connect(
        Port(playback.read, playback.write, tape, playback.wait),
        timed=False,
        schedule=lambda axis: (playback.schedule, tape, playback.Track(axis=axis)),
    )
    computed = [c.name for c in machine.columns if c.name in log.signals and c.name not in (*_INPUTS, *_TIMINGS)]
    for batch in log.signals.batches(*_INPUTS, *computed, size=BATCH):
        inputs = np.empty(len(batch["tick"]), dtype_of(playback.Inputs))
        for name in _INPUTS:
            inputs[name] = batch[name]
        tape.next = inputs.ctypes.data
        changes = np.flatnonzero(np.diff(batch["revision"])) + 1
        for first, end in pairwise([0, *changes, len(inputs)]):
            number = int(batch["revision"][first])
            machine.revise(number, programs[number].records)
            rows = machine.advance(end - first)
            compare(outcome, {name: batch[name][first : first + len(rows)] for name in computed}, rows)
            yield rows
            if machine.ended:
                return


def _corrections(log: Recording, program: Program) -> list[str]:
    now = {"tick": tick.VERSION} | {role: kernel.version for role, kernel in program.kernels.items()}
    then = {role: log.header.kernels.get(role, {}).get("version") for role in now}
    return [
        f"the {role}'s arithmetic has changed since this log (version {then[role]}, now {version}), "
        "which is why it differs"
        for role, version in now.items()
        if then[role] != version
    ]


def _other_data(log: Recording, program: Program, sources: Mapping[str, Source]) -> list[str]:
    notes = []
    for role, source in sources.items():
        facts, now = log.header.kernels[role], program.kernels[role].step.fingerprint
        if source.sha256 == facts.get("sha256") and facts.get("fingerprint", now) != now:
            notes.append(
                f"{source.path} is the {role}'s file as it ran, but the data or modules that it loads differ, or the "
                f"version of Python or rtctl does (fingerprint {now[:12]}, not {str(facts['fingerprint'])[:12]})"
            )
    return notes
