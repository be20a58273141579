"""Which keys an axis's `plant` must state, and the values that `preset: paper` stands for.

These functions look at the keys as they are written, before validation, since the keys that are
present decide in which units the values are read. `Plant` and the rig file's loader call them.
"""

from collections.abc import Mapping

from rtctl.errors import FieldError
from rtctl.units.quantities import AxisUnits, means_no_limit

Keys = Mapping[str, object]  # a `plant` section, as it is written

# The voice coil of Ruderman, Reger, Calmbach and Fridman.
PAPER = {
    "mass": "0.538 kg",
    "damping": "80.49 N s/m",
    "force_constant": "17.16 N/A",
    "resistance": "5.23 ohm",
    "stroke": "[0 mm, 18 mm]",
    "coil_time_constant": "1.2 ms",
    "gravity": "9.81 m/s^2",
}
_PAPER_STROKE = (0.0, 0.018)  # m: the same stroke as a value, since only YAML parses that text

_ACTUATOR_KEYS = ("force_constant", "torque_constant", "actuator_gain", "unit", "type")


def names_an_actuator(keys: Keys) -> bool:
    """Returns whether these keys describe another rig, and not a change to the paper's."""
    return any(key in keys for key in _ACTUATOR_KEYS)


def units_of(keys: Keys) -> AxisUnits:
    """Returns the units of the axis's position (m or rad) and of its output (V or A)."""
    position_unit = "m"
    if keys.get("inertia") is not None or keys.get("unit") == "rad":
        position_unit = "rad"
    output_unit = "V"
    if str(keys.get("amplifier")).strip().lower() == "current":
        output_unit = "A"
    return AxisUnits(position_unit, output_unit)


def required_keys(keys: Keys) -> list[str]:
    """Returns the keys that a plant of this kind needs. An axis without a model needs none."""
    if keys.get("unit") is not None:
        return []
    units = units_of(keys)
    actuator_keys = []
    if keys.get("actuator_gain") is None:
        actuator_keys.append("torque_constant" if units.position == "rad" else "force_constant")
        if units.output == "V":
            actuator_keys.append("resistance")
    if units.position == "rad":
        return ["inertia", "damping", *actuator_keys]
    return ["mass", "damping", *actuator_keys, "stroke"]


def preset_values(keys: Keys) -> dict[str, object]:
    """Returns the defaults that `preset: paper` gives a plant of this kind."""
    if keys.get("unit") is not None:
        return {}
    names = [*required_keys(keys), "coil_time_constant"]
    if units_of(keys).position == "rad":
        names.remove("damping")  # a carriage's damping says nothing about a motor's
    elif keys.get("rest") is None and not means_no_limit(keys.get("stroke")):
        names.append("gravity")  # the paper's carriage lies on its lower stop
    values: dict[str, object] = {name: PAPER[name] for name in names if name in PAPER}
    if "stroke" in values:
        values["stroke"] = _PAPER_STROKE
    return values


def missing_keys(keys: Keys) -> list[str]:
    """Returns the required keys that neither the plant nor its preset gives."""
    missing = [name for name in required_keys(keys) if keys.get(name) is None]
    if keys.get("preset") is None:
        return missing
    preset = preset_values(keys)
    return [name for name in missing if name not in preset]


def hint_for(name: str, keys: Keys) -> str:
    """Returns a remark that helps a user to fill in the missing key `name`."""
    if name in preset_values(keys):
        return f"the paper's rig has {PAPER[name]}"
    # The preset covers every key of a linear axis, so this one is rotary.
    if name == "damping" and units_of(keys).output == "V":
        return "on a voltage amplifier it includes the back EMF's torque_constant^2/resistance"
    return "a rotary axis needs it"


def check_nothing_is_missing(keys: Keys) -> None:
    """Raises `FieldError` at the first missing key, with a hint for each that is missing."""
    missing = missing_keys(keys)
    if not missing:
        return
    hints = [f"{name} ({hint_for(name, keys)})" for name in missing]
    message = f"is missing: add {', '.join(hints)}"
    if keys.get("preset") is None and missing_keys({**keys, "preset": "paper"}) != missing:
        message += '. Or add "preset: paper", if the rest is as on the paper\'s rig'
    raise FieldError(missing[0], message)
