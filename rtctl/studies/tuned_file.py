"""Writes an experiment as its author wrote it, with new gains or signals, so that it runs from its new folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from rtctl.config.document import Change, Document, dump, plain, read_document
from rtctl.config.loading import FileName, read_rig
from rtctl.config.overrides import full_keys, override
from rtctl.config.ranges import value_under
from rtctl.config.study import Study
from rtctl.config.tables import find_file
from rtctl.errors import InputError
from rtctl.kernels.signals.table import Tabulated
from rtctl.log.output import write_new
from rtctl.model.expectation import Expectation
from rtctl.model.experiment import Experiment
from rtctl.model.kernel_choice import KernelChoice
from rtctl.model.keys import Key


def moved_document(
    path: Path, experiment: Experiment, changes: Sequence[Change], folder: Path
) -> Document:
    """The experiment's file with `changes`, but for those of the rig, and with its files named from `folder`."""
    document = read_document(path)
    of_experiment = [change for change in changes if change.key[0] != "rig"]
    override(document, Document("", experiment.rig.resolved()), of_experiment)
    for key, choice in _choices(experiment).items():
        _name_files(document, key, choice, folder)
    for key, options in _signals(experiment).items():
        if isinstance(options, Tabulated) and options.file:
            value_under(document.data, key)["file"] = _moved(document, key, options.file, folder)
    return document


def write_experiment(
    study: Study,
    gains: Sequence[Change],
    comments: list[str],
    path: Path,
    expectation: Expectation | None = None,
) -> None:
    folder = path.absolute().parent
    document = moved_document(study.experiment_path, study.experiment, study.changes, folder)
    tuned = study.base.load(gains)
    changes = [change for gain in gains for change in _as_written(gain, tuned)]
    override(document, Document("", study.experiment.rig.resolved()), changes)
    if expectation:
        entry = expectation.model_dump(by_alias=True, exclude_defaults=True)
        document.data["expect"] = [*(document.data.get("expect") or ()), entry]
    rig_path = None
    if isinstance(document.data.get("rig"), str):
        rig_path = study.experiment_path.parent / document.data["rig"]
    if study.rig_path and not _fits(study, document, rig_path):
        rig_path = Path(study.rig_path)
    if rig_path:
        document.data["rig"] = os.path.relpath(rig_path, folder)
    write_new(path, comments, dump(document.data))


def _choices(experiment: Experiment) -> dict[Key, KernelChoice]:
    """By where each stands in the file."""
    roles = ("controller", "differentiator")
    kernels = {
        (*task.key, role): getattr(task, role)
        for task in experiment.tasks.values()
        for role in roles
    }
    return kernels | {("blocks", name): block for name, block in experiment.blocks.items()}


def _signals(experiment: Experiment) -> dict[Key, object]:
    options: dict[Key, object] = {
        ("blocks", name): block.options for name, block in experiment.blocks.items()
    }
    for task in experiment.tasks.values():
        for part, signal in task.signals.items():
            options.update(signal.by_key((*task.key, part)))
    return options


def _moved(document: Document, key: Key, file: str, folder: Path) -> str:
    return os.path.relpath(find_file(file, document, key), folder)


def _name_files(document: Document, key: Key, choice: KernelChoice, folder: Path) -> None:
    holder = value_under(document.data, key[:-1])
    if (
        key[-1] not in holder or key in document.begun
    ):  # a default, which on another rig would be another
        holder[key[-1]] = choice.resolved()
    elif not isinstance(holder[key[-1]], dict):
        holder[key[-1]] = {"type": choice.name}
    section = holder[key[-1]]
    if choice.source:
        section["type"] = (
            f"{os.path.relpath(choice.source.path, folder)}:{choice.name.rpartition(':')[2]}"
        )
    for name, table in choice.tables.items():
        if table.keys and (file := table.keys.get("file")):
            section[name] = table.keys | {"file": _moved(document, (*key, name), file, folder)}


def _as_written(gain: Change, tuned: Experiment) -> list[Change]:
    """A new gain is bare SI. So an array is written whole, and a block keeps the unit that its gains had given it."""
    resolved = tuned.resolved()
    changes = [gain]
    if indices := [depth for depth, part in enumerate(gain.key) if isinstance(part, int)]:
        array = gain.key[: indices[0]]
        changes = [
            Change(
                array, plain(value_under(resolved, full_keys(array, tuned.rig.axes)[0])), gain.place
            )
        ]
    if gain.key[0] == "blocks" and (unit := value_under(resolved, (*gain.key[:2], "unit"))):
        changes.append(Change((*gain.key[:2], "unit"), unit, gain.place))
    return changes


def _fits(study: Study, document: Document, rig: FileName | None) -> bool:
    """Whether that rig has the axes and channels of the one that was tuned on."""
    try:
        written = study.base._replace(experiment=dump(document.data), rig=dump(read_rig(rig).data))
        return written.load().layout == study.experiment.layout
    except InputError:
        return False
