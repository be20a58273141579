"""Writes a rig file in which one axis has a new plant."""

import os
from pathlib import Path
from typing import Any

from rtctl.config.axes import written_plant
from rtctl.config.document import Document, dump
from rtctl.config.ranges import value_under
from rtctl.config.rig import build_rig, without_defaults
from rtctl.config.user_kernels import split_type
from rtctl.errors import InputError
from rtctl.log.output import write_new
from rtctl.model.axis import axis_key


def write_rig(
    rig: Document,
    axis: str,
    plant: dict[str, Any],
    rate: float,
    comments: list[str],
    path: Path,
    uncertainty: dict[str, Any] | None = None,
) -> None:
    """`plant` holds the keys that change. An old `uncertainty` goes, since it was that of the old plant."""
    rig = rig.copy()
    key = (*axis_key(axis), "plant")
    given = written_plant(
        rig, axis, None, simulated=True
    )  # with the preset that a file with no plant implies
    rig.set(key, given, rig.name)  # an axis may have had no keys at all
    value_under(rig.data, key[:-1]).pop("uncertainty", None)
    keys = without_defaults(rig, axis)
    own = value_under(keys, key[:-1])
    own["plant"] = given | plant
    if uncertainty:
        _insert_after(own, "plant", {"uncertainty": uncertainty})
    shared = _with_its_file_named_from(path.absolute().parent, keys, rig)
    build_rig(Document(str(path), keys, folder=rig.folder), rate)
    write_new(path, comments, dump(keys | shared))


def _insert_after(keys: dict[str, Any], name: str, new: dict[str, Any]) -> None:
    names = list(keys)
    later = {key: keys.pop(key) for key in names[names.index(name) + 1 :]}
    keys.update(new | later)


def _with_its_file_named_from(folder: Path, keys: dict[str, Any], rig: Document) -> dict[str, Any]:
    """A user's shared plant, if the rig has one."""
    section = keys.get("plant")
    section = section if isinstance(section, dict) else {"type": section}
    if not (own := split_type(str(section.get("type")))):
        return {}
    if rig.folder is None:
        raise InputError(
            f"--save-rig: the log does not say where {own[0]} is: name the rig's file with --rig"
        )
    return {"plant": section | {"type": f"{os.path.relpath(rig.folder / own[0], folder)}:{own[1]}"}}
