"""Which keys an axis's `plant` must state, and the values that `preset: paper` stands for."""

from collections.abc import Mapping

from rtctl.units.quantities import AxisUnits, means_no_limit

Keys = Mapping[str, object]  # of a `plant`, as they are written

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
_PAPER_STROKE = (0.0, 0.018)


def names_an_actuator(keys: Keys) -> bool:
    """Whether these keys describe a rig of their own, and not a change to the paper's."""
    return bool(
        keys.keys() & {"force_constant", "torque_constant", "actuator_gain", "unit", "type"}
    )


def units_of(keys: Keys) -> AxisUnits:
    rotary = keys.get("inertia") is not None or keys.get("unit") == "rad"
    current = str(keys.get("amplifier")).strip().lower() == "current"
    return AxisUnits("rad" if rotary else "m", "A" if current else "V")


def required_keys(keys: Keys) -> list[str]:
    """Returns those without which a plant of this kind has no model."""
    if keys.get("unit") is not None:
        return []
    units = units_of(keys)
    rotary = units.position == "rad"
    required = ["inertia" if rotary else "mass", "damping"]
    if keys.get("actuator_gain") is None:
        required.append("torque_constant" if rotary else "force_constant")
        if units.output == "V":
            required.append("resistance")
    if not rotary:
        required.append("stroke")
    return required


def preset_values(keys: Keys) -> dict[str, object]:
    """Returns what `preset: paper` gives a plant of this kind, for the keys that it leaves out."""
    if keys.get("unit") is not None:
        return {}
    names = [*required_keys(keys), "coil_time_constant"]
    if units_of(keys).position == "rad":
        names.remove("damping")  # a carriage's says nothing about a motor's
    elif keys.get("rest") is None and not means_no_limit(keys.get("stroke")):
        names.append("gravity")  # the paper's carriage lies on its lower stop
    values: dict[str, object] = {name: PAPER[name] for name in names if name in PAPER}
    if "stroke" in values:
        values["stroke"] = _PAPER_STROKE
    return values


def missing_keys(keys: Keys) -> list[str]:
    """Returns the required keys that neither the plant nor its preset gives."""
    supplied = preset_values(keys) if keys.get("preset") is not None else {}
    return [name for name in required_keys(keys) if keys.get(name) is None and name not in supplied]


def hint_for(name: str, keys: Keys) -> str:
    """Returns what helps a user to fill in a missing key."""
    if name in preset_values(keys):
        return f"the paper's rig has {PAPER[name]}"
    if name == "damping" and units_of(keys).output == "V":
        return "on a voltage amplifier it includes the back EMF's torque_constant^2/resistance"
    return "a rotary axis needs it"
