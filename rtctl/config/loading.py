"""Finds the experiment's rig, applies overrides, and validates the two together."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from rtctl.config.document import Document, Overrides, dump, parse_document, parse_overrides, read_document
from rtctl.config.experiment import Experiment, build_experiment
from rtctl.config.rig import Rig, build_rig, built_in_rig
from rtctl.config.user_kernels import Source
from rtctl.errors import InputError

FileName = str | PathLike[str]


def load(path: FileName, rig: FileName | None = None, overrides: Overrides | None = None) -> Experiment:
    """Reads and validates an experiment file. Raises `RtctlError` with the place and mend of a mistake.

    The rig is `rig`, else the file's `rig:` key, else the built-in simulated rig. `overrides` maps dotted
    keys to values, such as `{"controller.L": 0.8, "rig.driver.noise": 0}`.
    """
    return load_with_fallback(path, rig, overrides, lambda: None)


def load_with_fallback(
    path: FileName,
    rig: FileName | None,
    overrides: Overrides | None,
    fallback_rig: Callable[[], FileName | None],
) -> Experiment:
    if Path(path).suffix.lower() == ".h5":
        raise InputError(f"{path}: is a log: name an experiment file, or use `rtctl show` or `rtctl replay`")
    document = read_document(Path(path))
    if "experiment" in document.data:
        raise InputError(f"{path}: is a study: use `rtctl sweep` or `rtctl tune`")
    if "driver" in document.data and "controller" not in document.data:
        raise InputError(f"{path}: is a rig file: name an experiment file, and give this one with --rig")
    for key, value, _ in parse_overrides(overrides):
        if key == ("rig",) and rig is None:
            rig = str(value)
    if rig is None and (named := document.data.get("rig")) is not None:
        if not isinstance(named, str):
            raise document.error(("rig",), 'needs a file name, such as "rigs/sim.yaml"')
        rig = Path(path).parent / named
        if not rig.is_file():
            raise document.error(("rig",), f"{rig} does not exist: name it from this file's folder")
    return _build(Path(path).stem, document, read_rig(rig or fallback_rig()), overrides, {})


def read_rig(path: FileName | None) -> Document:
    return read_document(Path(path)) if path else built_in_rig()


def load_rig(path: FileName | None, rate: float, overrides: Overrides | None = None) -> Rig:
    """A rig on its own. The keys of `overrides` may begin with `rig.`, or not."""
    document = read_rig(path)
    for key, value, place in parse_overrides(overrides):
        document.set(key[1:] if key[0] == "rig" and key[1:] else key, value, place)
    return build_rig(document, rate)


_parsed = lru_cache(maxsize=8)(parse_document)  # a sweep loads the same two texts for every run


class Portable(NamedTuple):
    """An experiment in its resolved form, as a log keeps it and as other processes receive it."""

    name: str
    experiment: str
    rig: str
    sources: Mapping[str, Sequence[str]]  # users' kernels by role

    @classmethod
    def of(cls, experiment: Experiment) -> "Portable":
        choices = {"controller": experiment.controller, "differentiator": experiment.differentiator}
        sources = {role: choice.source for role, choice in choices.items() if choice.source}
        return cls(experiment.name, dump(experiment.resolved()), dump(experiment.rig.resolved()), sources)

    def load(self, overrides: Overrides | None = None) -> Experiment:
        texts = ((self.experiment, f"{self.name} (experiment)"), (self.rig, f"{self.name} (rig)"))
        document, rig = (_parsed(*text).copy() for text in texts)
        sources = {role: Source(*source) for role, source in self.sources.items()}
        return _build(self.name, document, rig, overrides, sources)


def _build(
    name: str, document: Document, rig: Document, overrides: Overrides | None, sources: Mapping[str, Source]
) -> Experiment:
    for key, value, place in parse_overrides(overrides):
        if key[0] != "rig":
            document.set(key, value, place)
        elif len(key) > 1:
            rig.set(key[1:], value, place)
    return build_experiment(name, document, rig, sources)
