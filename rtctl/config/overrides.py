"""Lays overrides over an experiment and its rig. An only axis's keys may have `axes.NAME` before them, or not."""

from collections.abc import Iterable
from typing import Any

from rtctl.config.document import Change, Document, Key
from rtctl.config.tasks import TaskFile


def _axes(document: Document) -> dict[str, Any]:
    axes = document.data.get("axes")
    return axes if isinstance(axes, dict) else {}


def full_keys(key: Key, axes: Iterable[str]) -> list[Key]:
    """What a key means in the resolved form, where each axis has its own. Limits outside `axes` are all axes'."""
    names = [name for name in axes if name]
    if names and key[:2] in (("rig", "limits"), ("rig", "transfer")):
        return [("rig", "axes", name, *key[1:]) for name in names]
    if len(names) == 1 and key[0] in TaskFile.model_fields:
        return [("axes", names[0], *key)]
    return [key]


def in_full(changes: Iterable[Change], axes: Iterable[str]) -> list[Change]:
    names = list(axes)
    return [change._replace(key=key) for change in changes for key in full_keys(change.key, names)]


def override(document: Document, rig: Document, changes: Iterable[Change]) -> None:
    for key, value, place in changes:
        if key[0] == "rig":
            if key[1:]:
                override_rig(rig, Change(key[1:], value, place))
        elif _axes(document):
            document.set(full_keys(key, _axes(document))[0], value, place)
        else:
            only = len(key) > 2 and key[0] == "axes" and list(_axes(rig)) == [key[1]]
            document.set(key[2:] if only else key, value, place)


def override_rig(rig: Document, change: Change) -> None:
    key, value, place = change
    axes = _axes(rig)
    if key[0] in ("plant", "uncertainty") and key[1:] and len(axes) == 1 and key[0] not in rig.data:
        key = ("axes", *axes, *key)
    rig.set(key, value, place)
    if axes and key[1:] and key[0] in ("driver", "limits", "transfer"):
        owns = [("driver", "axes", name, *key[1:]) if key[0] == "driver" else ("axes", name, *key) for name in axes]
        if not isinstance(value, dict) and all(_has(rig.data, own) for own in owns):
            mend = f"set rig.{'.'.join(map(str, owns[0]))}"
            raise rig.error(key, f"would change nothing, since every axis gives its own: {mend}")


def _has(section: Any, key: Key) -> bool:
    return not key or (isinstance(section, dict) and key[0] in section and _has(section[key[0]], key[1:]))
