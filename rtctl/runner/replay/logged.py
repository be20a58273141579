"""The experiment and the program of a logged run, rebuilt."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from rtctl.config.axes import read_axis_plant
from rtctl.config.blocks import block_named
from rtctl.config.document import Change, Document, Overrides, dump, parse_document, parse_overrides
from rtctl.config.loading import FileName, Portable
from rtctl.config.signals import read_signal
from rtctl.config.user_kernels import kernel_from, split_type
from rtctl.contract import Converters, Driver, Kernel, Options, Plant, Port, Record
from rtctl.contract.frame import MOST_AXES
from rtctl.contract.table import tables_in
from rtctl.errors import InputError, RigError, printable
from rtctl.jit.record import fields_of, memory_of
from rtctl.kernels import CONTROLLERS, DIFFERENTIATORS
from rtctl.kernels.controllers import hold_pid
from rtctl.kernels.filters import chain
from rtctl.kernels.filters.stepping import MOST_INPUTS, MOST_ORDER, MOST_OUTPUTS, System
from rtctl.kernels.schedule import PARTS
from rtctl.kernels.signals.options import SignalOptions
from rtctl.kernels.signals.records import MOST_LEGS, MOST_LINES, Shape, Source
from rtctl.log.layout import Layout, qualified
from rtctl.log.model import Recording
from rtctl.model.axis import axis_key
from rtctl.model.experiment import Experiment
from rtctl.model.simulated_rig import converter_keys
from rtctl.model.user_code import UserFile, read_source
from rtctl.realtime.channels import ChannelLimits
from rtctl.realtime.limits import Limits
from rtctl.runner.engine.program import Program


class _NoDevice(Driver[Options]):
    """For an experiment that is read only for its numbers."""

    options_type = input_options_type = output_options_type = Options
    most_axes = MOST_AXES

    @property
    def stepped(self) -> bool:
        return True

    def open(self) -> Port:
        raise RigError("a replay has no device to open")

    def go_safe(self) -> None:
        """Nothing is driven."""

    def close(self) -> None:
        """Nothing is held."""


def logged_experiment(
    log: Recording,
    revision: int,
    overrides: Overrides | None,
    sources: Mapping[str, UserFile],
    *,
    simulated: bool,
) -> Experiment:
    """On a simulation of the rig's model, or on no device at all, so that no log can lead to hardware."""
    texts, layout = log.header.revisions[revision], log.header.layout
    name = str(log.path or log.name)
    if simulated:
        driver, attributes = logged_rig(log).data.get("driver"), log.header.attributes
        noises = {
            n: Converters(attributes.get(qualified(n, "sensor_noise"), 0.0))
            for n in layout.trip_sources[1:]
        }
        rig, keys = (
            texts.rig,
            _simulator_keys(driver if isinstance(driver, dict) else {}, layout, noises),
        )
    else:
        rig, keys = _without_shared_plant(log, revision), {"type": "sim"}
    changes = [Change(("rig", "driver"), keys, name), *parse_overrides(overrides)]
    portable = Portable(name, texts.experiment, rig, sources, log.header.tables)
    return replace(portable.load(changes, None if simulated else _NoDevice), name=log.name)


def _without_shared_plant(log: Recording, revision: int) -> str:
    """Which may be a user's code, and is needed only to simulate."""
    keys = logged_rig(log, revision).data
    if not (isinstance(keys.get("plant"), dict) and "type" in keys["plant"]):
        return log.header.revisions[revision].rig
    keys["plant"] = None if "axes" in keys else _plant_without_model(log, "")
    for channel in (keys.get("inputs") or {}).values():
        channel.pop("simulated_as", None)
    return dump(keys)


def _plant_without_model(log: Recording, name: str) -> dict[str, str]:
    axis = log.header.layout.axis(name)
    return {
        "unit": axis.position_unit,
        "amplifier": "current" if axis.output_unit == "A" else "voltage",
    }


def named_sources(
    log: Recording, files: Sequence[FileName], *, simulated: bool
) -> tuple[dict[str, UserFile], list[str]]:
    """The files that the user has named for the log's own kernels, blocks and plant, and notes on how they differ."""
    given = [read_source(Path(file)) for file in files]
    theirs = {
        role: own[0]
        for role, facts in log.header.kernels.items()
        if (own := split_type(str(facts.get("type"))))
    }
    if given and not theirs:
        raise InputError(
            f"--kernel: {log.path} uses only built-in kernels: drop it, or add yours with --set"
        )
    needed = {role: file for role, file in theirs.items() if simulated or role != "plant"}
    sources, notes = {}, []
    for role, file in needed.items():
        facts = log.header.kernels[role]
        matching = [source for source in given if source.sha256 == facts.get("sha256")]
        matching += [source for source in given if Path(source.path).name == Path(file).name]
        others = {other.get("sha256") for other in log.header.kernels.values()}
        if not matching and (len(given) != 1 or given[0].sha256 in others):
            raise InputError(
                printable(
                    f"{log.path}: its {role} is {facts['type']}, and rtctl never runs code from a log: name your copy "
                    f"with --kernel. The log keeps the text in /kernels/{role}/source"
                )
            )
        sources[role] = source = (matching or given)[0]
        if source.sha256 != facts.get("sha256"):
            hashes = f"SHA-256 {source.sha256[:12]}, not {str(facts.get('sha256'))[:12]}"
            notes.append(
                f"{source.path} is not the {role}'s file as it ran: its hash differs ({hashes})"
            )
    return sources, notes


def logged_program(log: Recording, revision: int, sources: Mapping[str, UserFile]) -> Program:
    """From the numeric records as they ran: nothing is derived anew."""
    layout, kernels = log.header.layout, {}
    limits: dict[str, type[Record]] = {}
    for axis, *_ in layout.axes:
        kernels[qualified(axis, "hold")], limits[qualified(axis, "limits")] = hold_pid.step, Limits
        for role, known in (("differentiator", DIFFERENTIATORS), ("controller", CONTROLLERS)):
            kernels[qualified(axis, role)] = _kernel(log, qualified(axis, role), known, sources)
        if qualified(axis, "filters") in log.header.kernels:
            kernels[qualified(axis, "filters")] = chain.step
    kernels |= {node.role: _kernel(log, node.role, None, sources) for node in layout.blocks}
    for section, channels in (("inputs", layout.inputs), ("outputs", layout.outputs)):
        limits |= {f"{section}.{name}": ChannelLimits for name, _ in channels}
    types = {role: kernel.gains for role, kernel in kernels.items()} | limits
    for table in (f"{role}.{name}" for role, kind in types.items() for name in tables_in(kind)):
        if table not in log.header.tables:
            raise InputError(
                f"{log.path}: has no table {table}: use another copy, or its own kernel"
            )
    stored = log.header.revisions[revision].records
    records = {role: _restore(kind, stored, role, log) for role, kind in types.items()}
    return Program(
        log.rate, kernels, records, layout, log.header.tables, "plant" in log.header.kernels
    )


def _kernel(
    log: Recording, role: str, known: Mapping[str, Kernel] | None, sources: Mapping[str, UserFile]
) -> Kernel:
    """Without `known`, it is a block."""
    name = str(log.header.kernels.get(role, {}).get("type", ""))
    kernel: Kernel | None
    if known is None:
        kernel = block_named(name, sources.get(role))
    else:
        kernel = (
            kernel_from(sources[role], own[1], role)
            if (own := split_type(name))
            else known.get(name)
        )
    if kernel is None:
        raise InputError(f"{log.path}: its {role} is unknown to this rtctl: upgrade rtctl")
    return kernel


def _restore(
    kind: type[Record], stored: Mapping[str, NDArray[Any]], role: str, log: Recording
) -> Record:
    record = kind()
    try:
        _fill(memory_of(record), kind, stored[role])
        if not _stays_inside(record):
            raise KeyError("size")
    except (KeyError, ValueError, TypeError) as error:
        name = error.args[0] if isinstance(error, KeyError) else "record"
        raise InputError(
            f"{log.path}: has no usable {role} parameter {name}: use another copy, or its own kernel"
        ) from None
    return record


def _fill(target: NDArray[Any], kind: type[Record], stored: NDArray[Any]) -> None:
    """By name, so that a field added since, with a default, does not break an older log."""
    for name, field in fields_of(kind).items():
        if name not in (stored.dtype.names or ()):
            if field.default is None:
                raise KeyError(name)
            target[name] = field.default
        elif field.dtype.base.names:
            _fill(target[name], (*get_args(field.base), field.base)[0], stored[name])
        elif stored[name].shape == target[name].shape:
            target[name] = stored[name].astype(field.dtype.base)
        else:
            raise KeyError(name)


def _stays_inside(record: Record) -> bool:
    """Whether the counts that its step indexes by fit its arrays. A log may be damaged."""
    if isinstance(record, System):
        sizes = (
            (record.order, MOST_ORDER),
            (record.inputs, MOST_INPUTS),
            (record.outputs, MOST_OUTPUTS),
        )
        return all(size <= most for size, most in sizes)
    terms = record.signal.terms if isinstance(record, Source) else []
    most = [MOST_LEGS if term.shape == Shape.MOVE else MOST_LINES for term in terms]
    return all(
        0 <= term.first <= term.first + term.count <= end
        for term, end in zip(terms, most, strict=True)
    )


def restarted_by(log: Recording, revision: int) -> list[str]:
    """The signals that a live change took back to their beginning. In format 1, none."""
    before, after = (
        _restarts(log.header.revisions[number].records) for number in (revision - 1, revision)
    )
    return [name for name, count in after.items() if count != before.get(name)]


def _restarts(records: Mapping[str, NDArray[Any]]) -> dict[str, int]:
    counts = {}
    for role, record in records.items():
        with suppress(KeyError, ValueError):  # it has no signal
            if role.startswith("blocks."):
                counts[role] = int(record["signal"]["restarts"][0])
            else:
                names = [role.removesuffix("schedule") + part for part in PARTS]
                counts |= zip(
                    names, record["sources"]["signal"]["restarts"][0].tolist(), strict=True
                )
    return counts


def revision_ticks(log: Recording) -> dict[int, int]:
    """The tick at which each live change took effect."""
    ticks: dict[int, int] = {}
    before = 0
    for batch in log.signals.batches("tick", "revision"):
        for index in np.flatnonzero(np.diff(batch["revision"], prepend=before)):
            number = int(batch["revision"][index])
            if not before < number < len(log.header.revisions):
                raise InputError(
                    f"{log.path}: is damaged (revision {number} is out of place): use another copy of it"
                )
            ticks[number], before = int(batch["tick"][index]), number
    return ticks


def logged_rig(log: Recording, revision: int = 0) -> Document:
    return parse_document(log.header.revisions[revision].rig, f"{log.path or log.name} (rig)")


def logged_plant(log: Recording, axis: str | None = None) -> Plant:
    """That of the axis of that name, or else of the only one."""
    name, document = log.header.layout.axis(axis).name, logged_rig(log)
    if not name and "type" in (document.data.get("plant") or ()):
        return Plant.model_validate(_plant_without_model(log, name))
    return read_axis_plant(document, name, None)


def logged_signals(
    log: Recording, axis: str | None = None
) -> tuple[SignalOptions | None, ...] | None:
    """An axis's reference and disturbance, each None if it is a sum. None if either was changed during the run."""
    found, (name, position, output, _) = [], log.header.layout.axis(axis)
    for revision in log.header.revisions:
        document = parse_document(revision.experiment, f"{log.path or log.name} (experiment)")
        found.append(
            [
                read_signal(
                    document,
                    (*axis_key(name), part),
                    unit,
                    log.rate,
                    math.inf,
                    qualified(name, part),
                    log.header.tables,
                )
                for part, unit in (("reference", position), ("disturbance", output))
            ]
        )
    forms = [[signal.resolved() for signal in signals] for signals in found]
    return (
        tuple(signal.options for signal in found[0])
        if forms.count(forms[0]) == len(forms)
        else None
    )


def _simulator_keys(
    driver: Mapping[str, Any], layout: Layout, converters: Mapping[str, Converters]
) -> dict[str, Any]:
    """The keys of a `sim` driver. It keeps the seeds of `driver`, if that is one too."""
    seeded = driver if driver.get("type") == "sim" else {}
    keys: dict[str, Any] = {"type": "sim", "seed": seeded.get("seed", 0)}
    for name, *_ in layout.axes:
        own = converter_keys(converters[name])
        own |= {
            key: value
            for key, value in seeded.get("axes", {}).get(name, {}).items()
            if key == "seed"
        }
        (keys.setdefault("axes", {}).setdefault(name, {}) if name else keys).update(own)
    for section, channels in (("inputs", layout.inputs), ("outputs", layout.outputs)):
        for name, _ in channels:
            each = converters[name]
            own = {
                "noise": each.noise,
                "resolution": each.sensor_resolution or each.output_resolution,
            }
            keys.setdefault(section, {})[name] = {key: value for key, value in own.items() if value}
    return keys
