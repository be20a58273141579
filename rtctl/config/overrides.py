"""Lays overrides over an experiment and its rig. An only axis's keys may have `axes.NAME` before them, or not."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rtctl.config.document import Change, Document
from rtctl.config.experiment import TaskFile
from rtctl.config.limit_overrides import bind_every_axis, is_for_all_axes, limits_under_axes
from rtctl.contract.required_keys import names_an_actuator
from rtctl.model.driver_choice import ADDED_UP
from rtctl.model.experiment import AxisLimits
from rtctl.model.keys import Key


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


def override(
    document: Document,
    rig: Document,
    changes: Iterable[Change],
    axis_limits: AxisLimits | None = None,
) -> AxisLimits:
    """Takes and returns `axis_limits` as `override_rig` does."""
    listed = list(changes)
    of_rig = [
        change._replace(key=change.key[1:])
        for change in listed
        if change.key[0] == "rig" and change.key[1:]
    ]
    axis_limits = override_rig(rig, of_rig, axis_limits)
    for key, value, place in listed:
        if key[0] == "rig":
            continue
        if _axes(document):
            document.set(full_keys(key, _axes(document))[0], value, place)
        else:
            only = len(key) > 2 and key[0] == "axes" and list(_axes(rig)) == [key[1]]
            document.set(key[2:] if only else key, value, place)
    return axis_limits


def override_rig(
    rig: Document, changes: Sequence[Change], axis_limits: AxisLimits | None = None
) -> AxisLimits:
    """A limit or transfer that names its axis wins over one for all axes, whichever comes first.

    Returns the limits that the axes give themselves. A resolved form has all limits under its axes, and so no longer
    shows which those are: for it, pass them as `axis_limits`.
    """
    has_axes = bool(_axes(rig)) or any(change.key[0] == "axes" for change in changes)
    for_all_axes = [change for change in changes if has_axes and is_for_all_axes(change.key)]
    for change in changes:
        if not (has_axes and is_for_all_axes(change.key)):
            _override_key(rig, change)

    written = limits_under_axes(rig)
    axis_limits = (
        written if axis_limits is None else {axis: axis_limits.get(axis, {}) for axis in written}
    )
    for change in for_all_axes:
        if axis_limits:
            bind_every_axis(rig, change, axis_limits)
        else:  # an override has removed the axes
            rig.set(*change)
    for section in {change.key[0] for change in changes} & {"limits", "transfer"}:
        for change in changes:
            if change.key[0] == "axes" and change.key[2:3] == (section,):
                for leaf in _leaves(change):
                    rig.set(*leaf)
    return axis_limits


def _override_key(rig: Document, change: Change) -> None:
    key, value, place = change
    axes = _axes(rig)
    if key[0] in ("plant", "uncertainty") and key[1:] and len(axes) == 1 and key[0] not in rig.data:
        key = ("axes", *axes, *key)
    if key == ("plant",) and _has(rig.data, (*key, "preset")) and isinstance(value, dict):
        value = (
            value if names_an_actuator(value) else {"preset": rig.data["plant"]["preset"]} | value
        )
    rig.set(key, value, place)
    if axes and key[0] == "transfer":
        _override_transfers(rig, change)
    if axes and key[0] == "driver" and key[1:] and key[1] != ADDED_UP:
        for leaf, _, _ in _leaves(change):
            under_axes = [("driver", "axes", name, *leaf[1:]) for name in axes]
            if all(_has(rig.data, axis_key) for axis_key in under_axes):
                hint = f"set rig.{'.'.join(map(str, under_axes[0]))}"
                raise rig.error(
                    leaf, f"would change nothing, since every axis gives its own: {hint}"
                )


def _override_transfers(rig: Document, change: Change) -> None:
    """Outside `axes` it is only a default, so it is set on the axes that give the same key too."""
    for key, value, place in _leaves(change):
        for axis in _axes(rig):
            if _has(rig.data, ("axes", axis, *key)):
                rig.set(("axes", axis, *key), value, place)


def _leaves(change: Change) -> Iterator[Change]:
    """A change for each single value or list that it sets."""
    if not isinstance(change.value, dict):
        yield change
        return
    for name, value in change.value.items():
        yield from _leaves(Change((*change.key, name), value, change.place))


def _has(section: Any, key: Key) -> bool:
    return not key or (
        isinstance(section, dict) and key[0] in section and _has(section[key[0]], key[1:])
    )
