"""Applies an override of `rig.limits` to a rig with `axes`.

Such an override binds every axis, and loosens no limit that an axis states itself: each axis gets
the tighter of the two.

This works on the keys as they are written, before validation. Whatever cannot be compared goes to
the axis as it was given, so that validation refuses it there, in the axis's own units.
"""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import TypeGuard

from rtctl.config.document import Change, Document
from rtctl.model.experiment import AxisLimits
from rtctl.model.keys import Key, dotted
from rtctl.model.mistakes import Mistake
from rtctl.units.dimensions import Quantity, quantity
from rtctl.units.quantities import means_no_limit, refuse_mixed_units

_RANGES = ("output", "position", "start_position", "reading")
_NOT_A_BOUND = ("safe_output",)  # for every other key, a lower number is the tighter
_TIGHTER_END = (max, min)  # of a range's lowest and its highest


def is_for_all_axes(key: Key) -> bool:
    """Returns whether a key of the rig file lies in the `limits` outside `axes`."""
    return key[:1] == ("limits",)


def limits_under_axes(rig: Document) -> dict[str, dict[str, object]]:
    """Returns a copy of the `limits` that each axis states, by its name."""
    axes = rig.data.get("axes")
    if not isinstance(axes, dict):
        return {}
    return {name: deepcopy(_section(_section(axis).get("limits"))) for name, axis in axes.items()}


def bind_every_axis(rig: Document, change: Change, axis_limits: AxisLimits) -> None:
    """Sets a key below `limits`, or all of it, on each axis."""
    key, value, place = change
    if len(axis_limits) == 1 and key[1:]:  # the key names the only axis
        axis_limits = {name: {} for name in axis_limits}
    if not key[1:]:
        rig.set(key, value, place)
        for axis, limits in axis_limits.items():
            _bind_section(rig, axis, limits, change)
        return

    tightened = {
        axis: _tighter_limit(key[1:], value, limits.get(str(key[1])))
        for axis, limits in axis_limits.items()
    }
    for axis, limit in tightened.items():
        if key[2:]:
            _inherit_range(rig, axis, str(key[1]))
        rig.set(("axes", axis, *key), limit, place)
    if all(_is_looser(key[1:], value, limits.get(str(key[1]))) for limits in axis_limits.values()):
        rig.places[key] = place
        example = dotted(("rig", "axes", next(iter(axis_limits)), *key))
        problem = "would change nothing, since every axis states a tighter limit"
        raise rig.error(key, f"{problem}: to loosen one, set {example}", Mistake.NO_EFFECT)


def _section(keys: object) -> dict[str, object]:
    return keys if isinstance(keys, dict) else {}


def _bind_section(rig: Document, axis: str, limits: Mapping[str, object], change: Change) -> None:
    """Applies an override of the whole section. The axis inherits the other keys."""
    given = _section(change.value)
    tightened = {
        name: _tighter_limit((name,), given.get(name), written) for name, written in limits.items()
    }
    rig.set(("axes", axis, "limits"), tightened, change.place)


def _inherit_range(rig: Document, axis: str, name: str) -> None:
    """Copies a range from outside `axes` to an axis, so that one end of it can be set."""
    common = _section(rig.data.get("limits")).get(name)
    if isinstance(common, list) and not isinstance(limits_under_axes(rig)[axis].get(name), list):
        rig.set(("axes", axis, "limits", name), common, rig.place(("limits", name)))


def _tighter_limit(key: Key, override: object, written: object) -> object:
    """Returns the tighter of an override and the limit that an axis states.

    `key` is the limit's name, followed by an index if the override sets one end of a range.
    """
    name = key[0]
    index = key[1:]
    if override is None:
        return None if index else written
    try:
        if name in _RANGES and index in ((0,), (1,)):
            end = int(index[0])
            # Even with nothing to compare, this turns it into SI, as the other end may be.
            written_end = written[end] if _is_pair(written) else override
            return _tighter(override, written_end, _TIGHTER_END[end])
        if written is None or index or name in _NOT_A_BOUND:
            return override
        if name not in _RANGES:
            return _tighter(override, written, min)
        if means_no_limit(override):
            return written
        if _is_pair(override) and _is_pair(written):
            refuse_mixed_units(override)
            return [_tighter(*ends) for ends in zip(override, written, _TIGHTER_END, strict=True)]
    except ValueError:
        pass  # Validation will refuse the override.
    return override


def _is_looser(key: Key, override: object, written: object) -> bool:
    """Returns whether the override differs from an axis's limit, and yet leaves it as it is."""
    stated = written
    if key[1:] and _is_pair(written):
        stated = written[int(key[1])] if key[1] in (0, 1) else None
    before = _si_values(stated)
    if not before:
        return False
    after = _si_values(_tighter_limit(key, override, written))
    return after == before and _si_values(override) != before


def _is_pair(value: object) -> TypeGuard[list[object]]:
    return isinstance(value, list) and len(value) == 2


def _si_values(value: object) -> list[float]:
    """Returns the numbers of a limit in SI units, or none if it cannot be read."""
    items = value if isinstance(value, list) else [value]
    try:
        return [_quantity(item) for item in items]
    except ValueError:
        return []


def _quantity(value: object) -> Quantity:
    if means_no_limit(value) or value == math.inf:
        return Quantity(math.inf)
    return quantity(value)


def _tighter(override: object, written: object, choose: Callable[[float, float], float]) -> str:
    """Returns the value that `choose` picks, in SI, with its unit for validation to check.

    Raises `ValueError` if the units differ.
    """
    numbers = (_quantity(override), _quantity(written))
    units = {number.unit for number in numbers} - {"", "%"}
    if len(units) > 1:
        raise ValueError("their units differ")
    chosen = float(choose(*numbers))
    return "none" if chosen == math.inf else " ".join([repr(chosen), *units])
