"""Writes overrides into the documents of an experiment and its rig.

The keys of an only axis may be given with `axes.NAME` before them, or without.
"""

from collections.abc import Iterable, Iterator, Sequence

from rtctl.config.document import Change, Document
from rtctl.config.experiment import TaskFile
from rtctl.config.limit_overrides import bind_every_axis, is_for_all_axes, limits_under_axes
from rtctl.contract.required_keys import names_an_actuator
from rtctl.model.driver_choice import ADDED_UP
from rtctl.model.experiment import AxisLimits
from rtctl.model.keys import Key, dotted
from rtctl.model.mistakes import Mistake


def _axes(document: Document) -> dict[str, object]:
    axes = document.data.get("axes")
    return axes if isinstance(axes, dict) else {}


def full_keys(key: Key, axes: Iterable[str]) -> list[Key]:
    """Returns the keys that `key` stands for in the resolved form, where each axis has its own."""
    names = [name for name in axes if name]
    if names and key[:2] in (("rig", "limits"), ("rig", "transfer")):
        return [("rig", "axes", name, *key[1:]) for name in names]
    if len(names) == 1 and key[0] in TaskFile.model_fields:
        return [("axes", names[0], *key)]
    return [key]


def in_full(changes: Iterable[Change], axes: Iterable[str]) -> list[Change]:
    """Returns the changes under their `full_keys`."""
    names = list(axes)
    return [change._replace(key=key) for change in changes for key in full_keys(change.key, names)]


def override(
    document: Document,
    rig: Document,
    changes: Iterable[Change],
    axis_limits: AxisLimits | None = None,
) -> AxisLimits:
    """Applies changes to both documents. Takes and returns `axis_limits` as `override_rig` does."""
    rig_changes = []
    experiment_changes = []
    for change in changes:
        if change.key[0] != "rig":
            experiment_changes.append(change)
        elif change.key[1:]:  # A bare `rig` has chosen the file already.
            rig_changes.append(change._replace(key=change.key[1:]))
    axis_limits = override_rig(rig, rig_changes, axis_limits)
    for key, value, place in experiment_changes:
        if _axes(document):
            key = full_keys(key, _axes(document))[0]
        elif len(key) > 2 and key[0] == "axes" and list(_axes(rig)) == [key[1]]:
            key = key[2:]  # The file has the keys of the only axis at its top level.
        document.set(key, value, place)
    return axis_limits


def override_rig(
    rig: Document, changes: Sequence[Change], axis_limits: AxisLimits | None = None
) -> AxisLimits:
    """Applies changes to a rig, and returns the limits that its axes state themselves.

    A limit or transfer that names its axis wins over one for all axes, whichever comes first.
    A resolved form has every limit under its axes, and does not show which were stated there. For
    such a document, pass those as `axis_limits`.
    """
    has_axes = bool(_axes(rig)) or any(change.key[0] == "axes" for change in changes)
    common_limits = []
    for change in changes:
        if has_axes and is_for_all_axes(change.key):
            common_limits.append(change)
        else:
            _override_key(rig, change)

    stated_limits: AxisLimits = limits_under_axes(rig)
    if axis_limits is not None:
        stated_limits = {axis: axis_limits.get(axis, {}) for axis in stated_limits}
    for change in common_limits:
        if stated_limits:
            bind_every_axis(rig, change, stated_limits)
        else:  # An override has removed the axes.
            rig.set(*change)

    # Changes that name their axis are applied once more, so that they win.
    for section in {change.key[0] for change in changes} & {"limits", "transfer"}:
        for change in changes:
            if change.key[0] == "axes" and change.key[2:3] == (section,):
                for leaf in _leaves(change):
                    rig.set(*leaf)
    return stated_limits


def _override_key(rig: Document, change: Change) -> None:
    key, value, place = change
    axes = _axes(rig)
    section = key[0]
    is_in_model = section in ("plant", "uncertainty") and len(key) > 1
    if is_in_model and len(axes) == 1 and section not in rig.data:
        key = ("axes", *axes, *key)
    # A new plant keeps the file's preset, unless it describes another actuator.
    replaces_preset = key == ("plant",) and _has_key(rig.data, ("plant", "preset"))
    if replaces_preset and isinstance(value, dict) and not names_an_actuator(value):
        value = {"preset": rig.data["plant"]["preset"]} | value
    rig.set(key, value, place)
    if axes and section == "transfer":
        _override_transfers(rig, change)
    if axes and section == "driver" and key[1:] and key[1] != ADDED_UP:
        _refuse_shadowed_driver_keys(rig, change)


def _refuse_shadowed_driver_keys(rig: Document, change: Change) -> None:
    """Refuses an override of a driver's default that every axis replaces."""
    for leaf in _leaves(change):
        axis_keys = [("driver", "axes", name, *leaf.key[1:]) for name in _axes(rig)]
        if all(_has_key(rig.data, key) for key in axis_keys):
            problem = "would change nothing, since every axis sets this key itself"
            message = f"{problem}: set rig.{dotted(axis_keys[0])}"
            raise rig.error(leaf.key, message, Mistake.NO_EFFECT)


def _override_transfers(rig: Document, change: Change) -> None:
    """Sets a key of `transfer` on the axes too that state it, and would not inherit it."""
    for key, value, place in _leaves(change):
        for axis in _axes(rig):
            if _has_key(rig.data, ("axes", axis, *key)):
                rig.set(("axes", axis, *key), value, place)


def _leaves(change: Change) -> Iterator[Change]:
    """Yields a change for each single value or list that `change` sets."""
    if not isinstance(change.value, dict):
        yield change
        return
    for name, value in change.value.items():
        yield from _leaves(Change((*change.key, name), value, change.place))


def _has_key(section: object, key: Key) -> bool:
    for part in key:
        if not isinstance(section, dict) or part not in section:
            return False
        section = section[part]
    return True
