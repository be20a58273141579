"""Writes a copy of an experiment's file with new gains or signals, for `tune` and `learn`.

The copy keeps its author's keys. Its relative paths are adjusted, so that it runs from its folder.
"""

from collections.abc import Sequence
from pathlib import Path

from rtctl.config.document import Change, Document, dump, plain, read_document
from rtctl.config.loading import FileName, read_rig
from rtctl.config.overrides import full_keys, override
from rtctl.config.ranges import value_under
from rtctl.config.study import Study
from rtctl.config.tables import find_file
from rtctl.errors import InputError
from rtctl.kernels.signals.table import TableSignal
from rtctl.log.derived_files import write_user_file
from rtctl.model.expectation import Expectation
from rtctl.model.experiment import Experiment
from rtctl.model.kernel_choice import KernelChoice
from rtctl.model.keys import Key
from rtctl.paths import path_from


def relocate_document(
    path: Path, experiment: Experiment, changes: Sequence[Change], folder: Path
) -> Document:
    """Returns the experiment's file with the `changes`, and with its paths relative to `folder`.

    Changes to the rig are left out, since they do not belong in this file.
    """
    document = read_document(path)
    experiment_changes = [change for change in changes if change.key[0] != "rig"]
    override(document, Document("", experiment.rig.resolved()), experiment_changes)
    for key, choice in _kernel_choices(experiment).items():
        _relocate_kernel(document, key, choice, folder)
    for key, options in _signal_options(experiment).items():
        if isinstance(options, TableSignal) and options.file:
            value_under(document.data, key)["file"] = _relative_path(
                document, key, options.file, folder
            )
    return document


def write_experiment(
    study: Study,
    gains: Sequence[Change],
    comments: list[str],
    path: Path,
    expectation: Expectation | None = None,
) -> None:
    """Writes the study's experiment with the tuned `gains` to `path`, under the `comments`."""
    folder = path.absolute().parent
    document = relocate_document(study.experiment_path, study.experiment, study.changes, folder)
    tuned = study.base.load(gains)
    changes = []
    for gain in gains:
        changes += _changes_to_write(gain, tuned)
    override(document, Document("", study.experiment.rig.resolved()), changes)
    if expectation:
        entry = expectation.model_dump(by_alias=True, exclude_defaults=True)
        document.data["expect"] = [*(document.data.get("expect") or ()), entry]
    rig_path = None
    if isinstance(document.data.get("rig"), str):
        rig_path = study.experiment_path.parent / document.data["rig"]
    if study.rig_path and not _rig_matches(study, document, rig_path):
        rig_path = Path(study.rig_path)
    if rig_path:
        document.data["rig"] = path_from(folder, rig_path)
    write_user_file(path, comments, dump(document.data))


def _kernel_choices(experiment: Experiment) -> dict[Key, KernelChoice]:
    """Returns every controller, differentiator and block, by its key in the file."""
    choices: dict[Key, KernelChoice] = {}
    for task in experiment.tasks.values():
        choices[(*task.key, "controller")] = task.controller
        choices[(*task.key, "differentiator")] = task.differentiator
    for name, block in experiment.blocks.items():
        choices["blocks", name] = block
    return choices


def _signal_options(experiment: Experiment) -> dict[Key, object]:
    """Returns the options of every signal and block, by their key in the file."""
    options: dict[Key, object] = {
        ("blocks", name): block.options for name, block in experiment.blocks.items()
    }
    for task in experiment.tasks.values():
        for part, signal in task.signals.items():
            options.update(signal.by_key((*task.key, part)))
    return options


def _relative_path(document: Document, key: Key, file: str, folder: Path) -> str:
    return path_from(folder, find_file(file, document, key))


def _relocate_kernel(document: Document, key: Key, choice: KernelChoice, folder: Path) -> None:
    """Spells out a kernel's section, and makes the paths of its code and tables relative."""
    parent = value_under(document.data, key[:-1])
    name = key[-1]
    if name not in parent or key in document.begun:
        parent[name] = choice.resolved()  # a default, which might be different on another rig
    elif not isinstance(parent[name], dict):
        parent[name] = {"type": choice.name}
    section = parent[name]
    if choice.source:
        function = choice.name.rpartition(":")[2]
        section["type"] = f"{path_from(folder, choice.source.path)}:{function}"
    for field, table in choice.tables.items():
        if table.keys and table.keys.get("file"):
            file = _relative_path(document, (*key, field), table.keys["file"], folder)
            section[field] = table.keys | {"file": file}


def _changes_to_write(gain: Change, tuned: Experiment) -> list[Change]:
    """Returns the changes that put one tuned gain into the file.

    The gain is a bare number in SI units. So an array that holds it is written whole, and a block
    is given the unit that its old gains had implied.
    """
    resolved = tuned.resolved()
    changes = [gain]
    index_depths = [depth for depth, part in enumerate(gain.key) if isinstance(part, int)]
    if index_depths:
        array_key = gain.key[: index_depths[0]]
        array = value_under(resolved, full_keys(array_key, tuned.rig.axes)[0])
        changes = [Change(array_key, plain(array), gain.place)]
    if gain.key[0] == "blocks":
        unit_key = (*gain.key[:2], "unit")
        unit = value_under(resolved, unit_key)
        if unit:
            changes.append(Change(unit_key, unit, gain.place))
    return changes


def _rig_matches(study: Study, document: Document, rig: FileName | None) -> bool:
    """Returns whether that rig has the axes and channels of the one that was tuned on."""
    try:
        written = study.base._replace(experiment=dump(document.data), rig=dump(read_rig(rig).data))
        return written.load().layout == study.experiment.layout
    except InputError:
        return False
