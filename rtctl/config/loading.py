"""Finds the experiment's rig, applies overrides, and validates the two together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.config.document import (
    Change,
    Document,
    Overrides,
    dump,
    parse_document,
    parse_overrides,
    plain,
    read_document,
)
from rtctl.config.experiment import build_experiment, rate_of
from rtctl.config.kernels import Supplied
from rtctl.config.overrides import full_keys, in_full, override, override_rig
from rtctl.config.plants import changed_keys
from rtctl.config.ranges import beside_bare_numbers, value_under
from rtctl.config.rig import build_rig, built_in_rig
from rtctl.config.validation import keys_under
from rtctl.contract import Driver
from rtctl.errors import InputError
from rtctl.model.experiment import AxisLimits, Experiment
from rtctl.model.keys import Key
from rtctl.model.rig import Rig
from rtctl.model.user_code import UserFile
from rtctl.paths import refusing_bad_paths

FileName = str | PathLike[str]


def load(
    path: FileName, rig: FileName | None = None, overrides: Overrides | None = None
) -> Experiment:
    """Reads and validates an experiment file. Raises `RtctlError` with the place and mend of a mistake.

    The rig is `rig`, else the file's `rig:` key, else the built-in simulated rig. `overrides` maps dotted
    keys to values, such as `{"controller.L": 0.8, "rig.driver.noise": 0}`.
    """
    return load_with_fallback(path, rig, overrides, lambda: None)


@refusing_bad_paths()
def load_with_fallback(
    path: FileName,
    rig: FileName | None,
    overrides: Overrides | None,
    fallback_rig: Callable[[], FileName | None],
) -> Experiment:
    if Path(path).suffix.lower() == ".h5":
        raise InputError(
            f"{path}: is a log: name an experiment file, or use `rtctl show` or `rtctl replay`"
        )
    document = read_document(Path(path))
    if "experiment" in document.data:
        raise InputError(f"{path}: is a study: use `rtctl sweep` or `rtctl tune`")
    if "driver" in document.data and not document.data.keys() & {"controller", "duration"}:
        raise InputError(
            f"{path}: is a rig file: name an experiment file, and give this one with --rig"
        )
    for key, value, _ in parse_overrides(overrides):
        if key == ("rig",) and rig is None:
            rig = str(value)
    if rig is None and (named := document.data.get("rig")) is not None:
        if not isinstance(named, str):
            raise document.error(("rig",), 'needs a file name, such as "rigs/sim.yaml"')
        rig = Path(path).parent / named
        if not document.has_file(("rig",), rig):
            raise document.error(("rig",), f"{rig} does not exist: name it from this file's folder")
    return _build(Path(path).stem, document, read_rig(rig or fallback_rig()), overrides, Supplied())


def read_rig(path: FileName | None) -> Document:
    return read_document(Path(path)) if path else built_in_rig()


def load_rig(path: FileName | None, rate: float, overrides: Overrides | None = None) -> Rig:
    """A rig on its own. The keys of `overrides` may begin with `rig.`, or not."""
    return build_rig(overridden_rig(path, rate, overrides), rate)


def load_rig_to_make_safe(
    path: FileName | None, rate: float, overrides: Overrides | None = None
) -> Rig:
    """As `load_rig`, but a missing key of the plant or the limits does not stand in the way."""
    return build_rig(overridden_rig(path, rate, overrides), rate, only_to_make_safe=True)


def overridden_rig(path: FileName | None, rate: float, overrides: Overrides | None) -> Document:
    document = read_rig(path)
    changes = [
        Change(key[1:] if key[0] == "rig" and key[1:] else key, value, place)
        for key, value, place in parse_overrides(overrides)
    ]
    override_rig(document, changes)
    _complete_rig(document, rate, Supplied())
    return document


def _complete_rig(document: Document, rate: float, supplied: Supplied) -> None:
    def resolve(keys: Document) -> tuple[Rig, dict[str, Any]]:
        rig = build_rig(keys, rate, supplied.sources, supplied.driver_type)
        return rig, {"rig": rig.resolved()}

    complete_lists(document, resolve, "rig")


_parsed = lru_cache(maxsize=8)(parse_document)  # a sweep loads the same two texts for every point


class Portable(NamedTuple):
    """An experiment in its resolved form, as a log keeps it and as other processes receive it."""

    name: str
    experiment: str
    rig: str
    sources: Mapping[str, Sequence[str]]  # users' code by role
    tables: Mapping[str, NDArray[np.float64]] = {}
    axis_limits: Mapping[str, Mapping[str, Any]] = {}  # as `Experiment` has them
    unchosen: Sequence[
        str
    ] = ()  # the axes whose differentiator is the default, which the resolved form spells out

    @classmethod
    def of(cls, experiment: Experiment) -> "Portable":
        texts = dump(experiment.resolved()), dump(experiment.rig.resolved())
        unchosen = [
            name for name, task in experiment.tasks.items() if not task.chose_differentiator
        ]
        return cls(
            experiment.name,
            *texts,
            experiment.sources,
            experiment.tables,
            experiment.axis_limits,
            unchosen,
        )

    def load(
        self, overrides: Overrides | None = None, driver_type: type[Driver[Any]] | None = None
    ) -> Experiment:
        """Validates it again, with keys that a user has written over it."""
        document = _parsed(self.experiment, f"{self.name} (experiment)").copy()
        rig = _parsed(self.rig, f"{self.name} (rig)").copy()
        sources = {role: UserFile(*source) for role, source in self.sources.items()}
        changes = []
        for change in parse_overrides(overrides):
            if change.key[:2] == ("rig", "limits"):  # which `override` shares out among the axes
                changes.append(change)
            else:
                changes += in_full([change], keys_under(rig, ("axes",)))
        supplied = Supplied(sources, self.tables, driver_type)
        experiment = _build(self.name, document, rig, changes, supplied, self.axis_limits)
        tasks = dict(experiment.tasks)
        for name in tasks.keys() & self.unchosen:
            key = (*tasks[name].key, "differentiator")
            if not any(change.key[: len(key)] == key for change in changes):
                tasks[name] = replace(tasks[name], chose_differentiator=False)
        return replace(experiment, tasks=tasks)


def _build(
    name: str,
    document: Document,
    rig: Document,
    overrides: Overrides | None,
    supplied: Supplied,
    axis_limits: AxisLimits | None = None,
) -> Experiment:
    def resolve(keys: Document) -> tuple[Rig, dict[str, Any]]:
        experiment = build_experiment(name, keys, rig, supplied)
        return experiment.rig, experiment.resolved()

    axis_limits = override(document, rig, parse_overrides(overrides), axis_limits)
    if rig.begun:
        _complete_rig(rig, rate_of(document), supplied)
    complete_lists(document, resolve)
    return replace(build_experiment(name, document, rig, supplied), axis_limits=axis_limits)


def complete_lists(
    document: Document, resolve: Callable[[Document], tuple[Rig, dict[str, Any]]], *under: str
) -> None:
    """`resolve` gives a document's rig and its resolved form, in which the document's keys stand `under` these."""
    begun = sorted(
        _begun_lists(document), key=lambda key: "plant" not in key
    )  # the limits follow from the plant
    for index, key in enumerate(begun):
        without = document.copy()
        for incomplete in begun[index:]:
            del value_under(without.data, incomplete[:-1])[incomplete[-1]]
        rig, resolved = resolve(without)
        default, *others = (
            plain(value_under(resolved, full)) for full in full_keys((*under, *key), rig.axes)
        )
        if isinstance(default, list) and default and all(other == default for other in others):
            section = value_under(document.data, key[:-1])
            elements = {
                place: beside_bare_numbers(value) for place, value in section[key[-1]].items()
            }
            section[key[-1]] = changed_keys(default, elements, document, key)


def _begun_lists(document: Document) -> list[Key]:
    """Where an index has met no list. A `true_plant` takes indices as they are, into its model's lists."""
    begun: list[Key] = []
    for key in document.begun:
        section = value_under(document.data, key)
        indexed = isinstance(section, dict) and all(isinstance(part, int) for part in section)
        if (
            indexed
            and "true_plant" not in key
            and not any(key[: len(outer)] == outer for outer in begun)
        ):
            begun.append(key)
    return begun
