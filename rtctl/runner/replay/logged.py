"""The experiment and the program of a logged run, rebuilt."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from rtctl.config.document import Change, Document, Overrides, parse_document, parse_overrides
from rtctl.config.experiment import Experiment, model_driver, read_signal
from rtctl.config.loading import FileName, Portable
from rtctl.config.user_kernels import Source, kernel_from, read_source, split_type
from rtctl.config.validation import validate
from rtctl.contract import Plant, Record
from rtctl.contract.record import dtype_of, fields_of, memory_of
from rtctl.errors import InputError, printable
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from rtctl.kernels.controllers import hold_pid
from rtctl.kernels.signals import SignalOptions
from rtctl.log.model import Recording
from rtctl.realtime.limits import Limits
from rtctl.runner.engine.program import Program


def logged_experiment(
    log: Recording, revision: int, overrides: Overrides | None, sources: Mapping[str, Source]
) -> Experiment:
    """On a simulation of the rig's model, so that no log can lead to hardware, and no driver is needed."""
    texts = log.header.revisions[revision]
    name = str(log.path or log.name)
    driver = logged_rig(log).data.get("driver")
    model = model_driver(driver if isinstance(driver, dict) else {}, log.header.attributes.get("sensor_noise", 0.0))
    changes = [Change(("rig", "driver"), model, name), *parse_overrides(overrides)]
    return replace(Portable(name, texts.experiment, texts.rig, sources).load(changes), name=log.name)


def named_sources(log: Recording, files: Sequence[FileName]) -> tuple[dict[str, Source], list[str]]:
    """The files that the user has named for the log's own kernels, by role, and notes on how they differ."""
    given = [read_source(Path(file)) for file in files]
    sources, notes = {}, []
    for role in ("differentiator", "controller"):
        facts = log.header.kernels.get(role, {})
        if not (own := split_type(str(facts.get("type")))):
            continue
        matching = [source for source in given if source.sha256 == facts.get("sha256")]
        matching += [source for source in given if Path(source.path).name == Path(own[0]).name]
        if not matching and len(given) != 1:
            raise InputError(
                printable(
                    f"{log.path}: its {role} is {facts['type']}, and rtctl never runs code from a log: name your copy "
                    f"with --kernel. The log keeps the text in /kernels/{role}/source"
                )
            )
        sources[role] = source = (matching or given)[0]
        if source.sha256 != facts.get("sha256"):
            hashes = f"SHA-256 {source.sha256[:12]}, not {str(facts.get('sha256'))[:12]}"
            notes.append(f"{source.path} is not the {role}'s file as it ran: its hash differs ({hashes})")
    if given and not sources:
        raise InputError(f"--kernel: {log.path} uses only built-in kernels: drop it, or add yours with --set")
    return sources, notes


def logged_program(log: Recording, revision: int, sources: Mapping[str, Source]) -> Program:
    """From the numeric records as they ran: nothing is derived anew."""
    kernels = {"hold": hold_pid.step}
    for role, known in (("differentiator", DIFFERENTIATORS), ("controller", CONTROLLERS)):
        name = log.header.kernels.get(role, {}).get("type", "")
        if own := split_type(str(name)):
            kernels[role] = kernel_from(sources[role], own[1], role)
        elif name in known:
            kernels[role] = known[name]
        else:
            raise InputError(f"{log.path}: its {role} is unknown to this rtctl: upgrade rtctl")
    types = {role: kernel.gains for role, kernel in kernels.items()} | {"limits": Limits}
    stored = log.header.revisions[revision].records
    return Program(log.rate, kernels, {role: _restore(types[role], stored, role, log) for role in types})


def _restore(kind: type[Record], stored: Mapping[str, NDArray[Any]], role: str, log: Recording) -> Record:
    """By name, so that a field added since, with a default, does not break an older log."""
    record = kind()
    for name, field in fields_of(kind).items():
        try:
            if name in (stored[role].dtype.names or ()):
                memory_of(record)[name] = stored[role][name].astype(dtype_of(kind)[name].base)
            elif field.default is None:
                raise KeyError(name)
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"{log.path}: has no usable {role} parameter {name}: use another copy, or its own kernel"
            ) from None
    return record


def revision_ticks(log: Recording) -> dict[int, int]:
    """The tick at which each live change took effect."""
    ticks: dict[int, int] = {}
    before = 0
    for batch in log.signals.batches("tick", "revision"):
        for index in np.flatnonzero(np.diff(batch["revision"], prepend=before)):
            number = int(batch["revision"][index])
            if not before < number < len(log.header.revisions):
                raise InputError(f"{log.path}: is damaged (revision {number} is out of place): use another copy of it")
            ticks[number], before = int(batch["tick"][index]), number
    return ticks


def logged_rig(log: Recording) -> Document:
    return parse_document(log.header.revisions[0].rig, f"{log.path or log.name} (rig)")


def logged_plant(log: Recording) -> Plant:
    document = logged_rig(log)
    return validate(Plant, document.data.get("plant"), document, ("plant",))


def logged_signals(log: Recording) -> tuple[SignalOptions, SignalOptions] | None:
    """The reference and the disturbance. None if either was changed during the run."""
    found = set()
    for revision in log.header.revisions:
        document = parse_document(revision.experiment, f"{log.path or log.name} (experiment)")
        found.add(tuple(read_signal(document, key, 0.0).options for key in ("reference", "disturbance")))
    return None if len(found) > 1 else cast(tuple[SignalOptions, SignalOptions], found.pop())
