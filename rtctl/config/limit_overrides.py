"""An override of `rig.limits` on a rig with `axes`. It binds every axis, and loosens no axis's own limit.

It works on the keys as they are written, before validation. Whatever it cannot compare goes to the axis as it was
given, so that validation refuses it there, in the axis's own units.
"""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

from rtctl.config.document import Change, Document
from rtctl.model.experiment import AxisLimits
from rtctl.model.keys import Key
from rtctl.units.dimensions import Quantity, quantity
from rtctl.units.quantities import means_no_limit, refuse_mixed_units

_RANGES = ("output", "position", "start_position", "reading")
_NOT_A_BOUND = ("safe_output",)  # for every other key, a lower number is the tighter
_TIGHTER_END = (max, min)  # of a range's lowest and its highest


def is_for_all_axes(key: Key) -> bool:
    """`key` is one of the rig's."""
    return key[:1] == ("limits",)


def limits_under_axes(rig: Document) -> dict[str, dict[str, Any]]:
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

    bindings = {
        axis: _binding(key[1:], value, limits.get(str(key[1])))
        for axis, limits in axis_limits.items()
    }
    for axis, binding in bindings.items():
        if key[2:]:
            _inherit_range(rig, axis, str(key[1]))
        rig.set(("axes", axis, *key), binding, place)
    if all(_is_looser(key[1:], value, limits.get(str(key[1]))) for limits in axis_limits.values()):
        rig.places[key] = place
        example = ".".join(map(str, ("rig", "axes", next(iter(axis_limits)), *key)))
        raise rig.error(
            key,
            f"would change nothing, since every axis's own is tighter: to loosen one, set {example}",
        )


def _section(keys: Any) -> dict[str, Any]:
    return keys if isinstance(keys, dict) else {}


def _bind_section(rig: Document, axis: str, limits: Mapping[str, Any], change: Change) -> None:
    """The axis inherits the keys that it does not give."""
    given = _section(change.value)
    bindings = {
        name: _binding((name,), given.get(name), written) for name, written in limits.items()
    }
    rig.set(("axes", axis, "limits"), bindings, change.place)


def _inherit_range(rig: Document, axis: str, name: str) -> None:
    """Before one end is set: the other is that of the range outside `axes`, unless the axis has its own."""
    common = _section(rig.data.get("limits")).get(name)
    if isinstance(common, list) and not isinstance(limits_under_axes(rig)[axis].get(name), list):
        rig.set(("axes", axis, "limits", name), common, rig.place(("limits", name)))


def _binding(key: Key, override: Any, written: Any) -> Any:
    """Returns the tighter of an override and what an axis gives. `key` is a limit's name, and perhaps an index."""
    if override is None:
        return None if key[1:] else written
    try:
        if key[0] in _RANGES and key[1:] in ((0,), (1,)):
            # Even with nothing to compare, this turns it into SI, as the other end may be.
            end = written[key[1]] if _is_pair(written) else override
            return _tighter(override, end, _TIGHTER_END[int(key[1])])
        if written is None or key[1:] or key[0] in _NOT_A_BOUND:
            return override
        if key[0] not in _RANGES:
            return _tighter(override, written, min)
        if means_no_limit(override):
            return written
        if _is_pair(override) and _is_pair(written):
            refuse_mixed_units(override)
            return [_tighter(*ends) for ends in zip(override, written, _TIGHTER_END, strict=True)]
    except ValueError:
        pass
    return override


def _is_looser(key: Key, override: Any, written: Any) -> bool:
    """Whether the override differs from what an axis gives, and leaves it as it is."""
    if key[1:] and _is_pair(written):
        current = _numbers(written[key[1]] if key[1] in (0, 1) else None)
    else:
        current = _numbers(written)
    return bool(current) and _numbers(_binding(key, override, written)) == current != _numbers(
        override
    )


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2


def _numbers(value: Any) -> list[float]:
    """In SI. Empty if it has none."""
    try:
        return [_quantity(item) for item in (value if isinstance(value, list) else [value])]
    except ValueError:
        return []


def _quantity(value: Any) -> Quantity:
    return Quantity(math.inf) if means_no_limit(value) or value == math.inf else quantity(value)


def _tighter(override: Any, written: Any, choose: Callable[[float, float], float]) -> str:
    """Raises `ValueError` if their units differ. The result keeps the unit, for validation to check."""
    numbers = (_quantity(override), _quantity(written))
    units = {number.unit for number in numbers} - {"", "%"}
    if len(units) > 1:
        raise ValueError("their units differ")
    chosen = float(choose(*numbers))
    return "none" if chosen == math.inf else " ".join([repr(chosen), *units])
