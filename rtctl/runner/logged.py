"""The experiment and the program of a logged run, rebuilt."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from rtctl.config.document import Change, Document, Overrides, parse_document, parse_overrides
from rtctl.config.experiment import Experiment, read_signal
from rtctl.config.loading import from_texts
from rtctl.config.validation import validate
from rtctl.contract import Plant, Record
from rtctl.contract.record import dtype_of, fields_of, memory_of
from rtctl.errors import InputError
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS, hold
from rtctl.kernels.signals import SignalOptions
from rtctl.log.model import Recording
from rtctl.realtime.guards import Limits
from rtctl.runner.program import Program
from rtctl.runner.unpaced import model_driver


def logged_experiment(log: Recording, revision: int = 0, overrides: Overrides | None = None) -> Experiment:
    """On a simulation of the rig's model, so that no log can lead to hardware, and no driver is needed."""
    texts = log.header.revisions[revision]
    name = str(log.path or log.name)
    driver = logged_rig(log).data.get("driver")
    model = model_driver(driver if isinstance(driver, dict) else {}, log.header.attributes.get("sensor_noise", 0.0))
    changes = [Change(("rig", "driver"), model, name), *parse_overrides(overrides)]
    return from_texts(name, texts.experiment, texts.rig, changes)


def logged_program(log: Recording, revision: int) -> Program:
    """From the numeric records as they ran: nothing is derived anew."""
    kernels = {"hold": hold.step}
    for role, known in (("differentiator", DIFFERENTIATORS), ("controller", CONTROLLERS)):
        name = log.header.kernels.get(role, {}).get("type")
        if name not in known:
            raise InputError(f"{log.path}: its {role} is unknown to this rtctl: upgrade rtctl")
        kernels[role] = known[name]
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
            raise InputError(f"{log.path}: has no usable {role} parameter {name}: use another copy of it") from None
    return record


def revision_ticks(log: Recording) -> dict[int, int]:
    """The tick at which each live change took effect."""
    ticks: dict[int, int] = {}
    before = 0
    for block in log.signals.blocks("tick", "revision"):
        for index in np.flatnonzero(np.diff(block["revision"], prepend=before)):
            number = int(block["revision"][index])
            if not before < number < len(log.header.revisions):
                raise InputError(f"{log.path}: is damaged (revision {number} is out of place): use another copy of it")
            ticks[number], before = int(block["tick"][index]), number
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
