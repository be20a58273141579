"""Recomputes a logged run with the same tick."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.config.document import Change, Overrides, parse_overrides
from rtctl.config.loading import FileName
from rtctl.config.overrides import in_full
from rtctl.contract import Nothing, Port
from rtctl.errors import InputError, printable
from rtctl.jit.record import dtype_of, fields_of
from rtctl.log.integrity import DamagedLog
from rtctl.log.layout import Layout, logged_as, qualified
from rtctl.log.model import BATCH, Header, Recording
from rtctl.log.reader import accepting_edits, damages_in
from rtctl.log.writer import new_log
from rtctl.model.user_code import UserFile
from rtctl.realtime import playback, tick
from rtctl.runner.engine.ending import Ending, conclude, ending_of
from rtctl.runner.engine.header import describe_code, describe_kernels, revision_of
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import Program, hand_over_systems, program_for
from rtctl.runner.engine.result import open_log
from rtctl.runner.replay.comparison import Replay, compare, comparing, note_difference
from rtctl.runner.replay.logged import (
    logged_experiment,
    logged_program,
    named_sources,
    revision_ticks,
)
from rtctl.runner.replay.resimulation import resimulate

_INPUTS = tuple(fields_of(playback.Inputs))
_TIMINGS = ("lateness", "work")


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
    `kernel` names the files of your own kernels, blocks or plant; the copy in the log is never run.
    """
    log = log if isinstance(log, Recording) else open_log(log)
    if not log.signals.rows:
        raise InputError(f"{log.path}: has no rows, so there is nothing to replay")
    # A plain replay is the way to find what was edited in a log, so it takes one.
    damages = damages_in(log)
    for damage in damages:
        if overrides or simulate or output or not damage.maybe_edited:
            raise DamagedLog(Path(str(log.path)), damage)
    log = accepting_edits(log)
    path = None if output is None else Path(output)
    sources, notes = named_sources(
        log, [kernel] if isinstance(kernel, str | PathLike) else kernel, simulated=simulate
    )
    outcome = (resimulate if simulate else _recompute)(log, overrides, path, sources)
    outcome.notes += notes
    if damages:
        if outcome.identical:
            note_difference(outcome, log.signals["tick"][damages[0].first], damages[0].signal)
        outcome.notes.append(f"the log is damaged, or was edited after its run (in {damages[0]})")
    return outcome


def _recompute(
    log: Recording, overrides: Overrides | None, path: Path | None, sources: Mapping[str, UserFile]
) -> Replay:
    programs, header = _programs(log, overrides, sources)
    try:
        machine = Machine(programs[0], Nothing)
        machine.memory.check_wires()
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            printable(
                f"{log.path}: its wiring does not fit its blocks ({error}): use another copy, or its own files"
            )
        ) from None
    header.columns = machine.columns
    layout = programs[0].layout
    outputs = [qualified(axis.name, "output") for axis in layout.axes] + [
        channel.name for channel in layout.outputs
    ]
    outcome = comparing(outputs, log.units)
    with new_log(path, header) as keep:
        for rows in _play(log, machine, programs, outcome):
            keep(rows)
            last = rows[-1].copy()
        ending = ending_of(last, header)
        conclude(header, last, ending or Ending("incomplete", "the replayed log ends here"))
    if outcome.rows < log.signals.rows:
        note_difference(outcome, last["tick"], "trip" if last["trip"] else "last")
        outcome.notes.append(
            f"the replay ends before the log does: {header.attributes['stop_reason']}"
        )
    if not outcome.identical and not overrides:
        outcome.notes += _corrections(log, programs[0]) + _other_data(log, programs[0], sources)
    outcome.result = open_log(path) if path else None
    return outcome


def _programs(
    log: Recording, overrides: Overrides | None, sources: Mapping[str, UserFile]
) -> tuple[list[Program], Header]:
    """One program per revision, and the header of the recomputed run."""
    revision_ticks(log)
    programs = [logged_program(log, number, sources) for number in range(len(log.header.revisions))]
    attributes = log.header.attributes | {"paced": False, "replay_of": str(log.path)}
    header = Header(
        attributes,
        [],
        dict(log.header.kernels),
        list(log.header.revisions),
        tables=log.header.tables,
    )
    edited = {
        role: s for role, s in sources.items() if s.sha256 != header.kernels[role].get("sha256")
    }
    for role, source in edited.items():
        header.kernels[role] = header.kernels[role] | {
            "source": source.text,
            "sha256": source.sha256,
        }
    for role in sources:
        header.kernels[role] = header.kernels[role] | describe_code(programs[0].kernels[role].step)
    changes = in_full(parse_overrides(overrides), programs[0].axes)
    roles = {_role_of(change, log.header.layout) for change in changes}
    for number, logged in enumerate(programs if roles else ()):
        experiment = logged_experiment(log, number, changes, sources, simulated=False)
        fresh = program_for(
            experiment, {axis: logged.limits(axis).initial_heat for axis in logged.axes}
        )
        programs[number] = program = _overridden(logged, fresh, roles)
        if number:
            hand_over_systems(
                programs[number - 1],
                replace(
                    program, records={r: program.records[r] for r in roles & program.records.keys()}
                ),
            )
        before, after = header.revisions[number], revision_of(experiment, program)
        header.revisions[number] = replace(
            before, experiment=after.experiment, records=before.records | after.records
        )
        header.kernels = {role: facts for role, facts in header.kernels.items() if role == "plant"}
        header.kernels |= describe_kernels(experiment, fresh)
        header.tables, attributes["layout"] = dict(program.tables), program.layout.text()
    if roles or edited:
        # These outputs never reached a coil, whatever rig the measurements came from.
        attributes.update(simulated=True, name=f"{log.name} with other settings")
    return programs, header


def _role_of(change: Change, layout: Layout) -> str:
    """Which of a program's records it changes. Raises `InputError` for a key that only a simulation can follow."""
    in_rig = change.key[0] == "rig"
    key = [str(part) for part in change.key[in_rig:]]
    if not in_rig and len(key) > 1 and key[0] in ("blocks", "outputs"):
        return ".".join(key[:2])
    channels = {"inputs": dict(layout.inputs), "outputs": dict(layout.outputs)}
    if in_rig and key[2:3] == ["range"] and key[1] in channels.get(key[0], ()):
        return ".".join(key[:2])
    axis, rest = (key[1], key[2:]) if len(key) > 1 and key[0] == "axes" else ("", key)
    if rest and rest[0] in (("limits",) if in_rig else ("controller", "filters", "differentiator")):
        return qualified(axis, rest[0])
    if not in_rig and (section := layout.section_of(key[0])):
        raise InputError(f'{change.place}: needs its section: put "{section}." before it')
    raise InputError(
        f"{change.place}: cannot change a replay, whose inputs are the logged ones: add --simulate, "
        "or set a key of controller, filters, differentiator, a block or rig.limits, or a channel's range"
    )


def _overridden(logged: Program, fresh: Program, roles: set[str]) -> Program:
    """The logged program, but for those `roles`."""
    for axis in logged.axes:  # what only the real driver could tell
        new, old = fresh.limits(axis), logged.limits(axis)
        new.saturation_trips |= old.saturation_trips
        new.response_trips |= old.response_trips
        new.oscillation_trips |= old.oscillation_trips
        old.driving_min, old.driving_max = new.driving_min, new.driving_max
        new.dead_band, new.quantised, new.sensor_step = (
            old.dead_band,
            old.quantised,
            old.sensor_step,
        )
        new.friction = old.friction if old.friction < math.inf else new.friction
    kernels = {role: kernel for role, kernel in logged.kernels.items() if role in fresh.kernels}
    records = {role: record for role, record in logged.records.items() if role in fresh.records}
    kernels |= {role: fresh.kernels[role] for role in roles & fresh.kernels.keys()}
    records |= {role: fresh.records[role] for role in roles & fresh.records.keys()}
    for name, source in Program(logged.rate, kernels, records).sources.items():
        source.signal.restarts = (
            logged.sources[name].signal.restarts if name in logged.sources else 0
        )
    return Program(
        logged.rate, kernels, records, fresh.layout, fresh.tables, logged.has_users_plant
    )


def tape_of(batch: Mapping[str, NDArray[Any]], layout: Layout) -> NDArray[Any]:
    axes, channels = (
        ("axes", dtype_of(playback.Inputs), len(layout.axes)),
        ("channels", float, len(layout.inputs)),
    )
    tape = np.empty(
        len(batch["tick"]), [(name, kind, (count,)) for name, kind, count in (axes, channels)]
    )
    for index, axis in enumerate(layout.axes):
        for name in _INPUTS:
            tape["axes"][name][:, index] = batch.get(
                logged_as(axis.name, name), 0.0
            )  # an older log lacks some
    for index, channel in enumerate(layout.inputs):
        tape["channels"][:, index] = batch[channel.name]
    return tape


def played_signals(layout: Layout) -> set[str]:
    return {logged_as(axis.name, name) for axis in layout.axes for name in _INPUTS} | dict(
        layout.inputs
    ).keys()


def connect_tape(machine: Machine) -> playback.Tape:
    layout = machine.program.layout
    tape = playback.Tape(axes=len(layout.axes), channels=len(layout.inputs))
    port = Port(playback.read, playback.write, tape, playback.wait)
    machine.connect(
        port,
        timed=False,
        schedule=lambda axis: (playback.schedule, tape, playback.Track(axis=axis)),
    )
    return tape


def _play(
    log: Recording, machine: Machine, programs: list[Program], outcome: Replay
) -> Iterator[NDArray[Any]]:
    layout = machine.program.layout
    machine.write_into(np.empty(BATCH, machine.row))
    tape, played = connect_tape(machine), played_signals(layout)
    computed = [
        c.name
        for c in machine.columns
        if c.name in log.signals and c.name not in (*played, *_TIMINGS)
    ]
    for batch in log.signals.batches(*(played & set(log.signals)), *computed, size=BATCH):
        inputs = tape_of(batch, layout)
        tape.next = inputs.ctypes.data
        changes = np.flatnonzero(np.diff(batch["revision"])) + 1
        for first, end in pairwise([0, *changes, len(inputs)]):
            number = int(batch["revision"][first])
            machine.revise(number, programs[number].records)
            rows = machine.advance(end - first)
            compare(
                outcome, {name: batch[name][first : first + len(rows)] for name in computed}, rows
            )
            yield rows
            if machine.ended:
                return


def _corrections(log: Recording, program: Program) -> list[str]:
    now = {"tick": tick.VERSION} | {
        role: kernel.version for role, kernel in program.kernels.items()
    }
    then = {role: log.header.kernels.get(role, {}).get("version") for role in now}
    return [
        f"the {role}'s arithmetic has changed since this log (version {then[role]}, now {version}), "
        "which is why it differs"
        for role, version in now.items()
        if then[role] != version
    ]


def _other_data(log: Recording, program: Program, sources: Mapping[str, UserFile]) -> list[str]:
    notes = []
    for role, source in sources.items():
        facts, now = log.header.kernels[role], program.kernels[role].step.fingerprint
        if source.sha256 == facts.get("sha256") and facts.get("fingerprint", now) != now:
            notes.append(
                f"{source.path} is the {role}'s file as it ran, but the data or modules that it loads differ, or the "
                f"version of Python or rtctl does (fingerprint {now[:12]}, not {str(facts['fingerprint'])[:12]})"
            )
    return notes
