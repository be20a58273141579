"""Refuses a rig file that leaves out what it must state.

rtctl assumes nothing about a rig, and one refusal names all that is missing.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from rtctl.config.axes import written_plant
from rtctl.config.document import Document
from rtctl.contract.dynamics import SharedPlant
from rtctl.contract.required_keys import PAPER, Keys, hint_for, missing_keys, preset_values
from rtctl.model.axis import Axis
from rtctl.model.keys import Key
from rtctl.model.mistakes import ConfigError, Mistake


class RigKind(Enum):
    SIMULATION = auto()  # stepped by the loop
    HIL = auto()
    HARDWARE = auto()


class Omission(NamedTuple):
    key: Key
    hint: str


def refuse_omissions(
    document: Document, axes: list[Axis], shared: SharedPlant | None, kind: RigKind
) -> None:
    """Raises one `ConfigError` for all the missing keys."""
    omissions: list[Omission] = []
    advice: list[str] = []
    for axis in axes:
        keys = written_plant(document, axis.name, shared, simulated=kind is not RigKind.HARDWARE)
        plant_omissions = list(_plant_omissions(axis, keys, kind))
        limit_omissions = list(_limit_omissions(axis, keys, kind))
        omissions += plant_omissions + limit_omissions
        preset_would_help = plant_omissions or (limit_omissions and kind is RigKind.HIL)
        if preset_would_help:
            advice += _preset_advice(axis, keys, kind)
    if not omissions:
        return
    refusals = [
        document.error(key, f"is missing: {hint}", Mistake.MISSING_KEY) for key, hint in omissions
    ]
    remedy = "rtctl assumes nothing about a rig: add these keys, with your rig's values."
    raise ConfigError.joined(refusals, remedy, *advice)


def _plant_omissions(axis: Axis, keys: Keys, kind: RigKind) -> Iterator[Omission]:
    for name in missing_keys(keys):
        yield Omission((*axis.key, "plant", name), hint_for(name, keys))
    is_linear = axis.plant.has_model and axis.units.position == "m"
    states_orientation = any(keys.get(name) is not None for name in ("gravity", "rest", "preset"))
    if kind is RigKind.HARDWARE and is_linear and not states_orientation:
        hint = (
            f"a vertical axis, such as the paper's, has {PAPER['gravity']}. "
            f"For a horizontal one give 0, or its rest"
        )
        yield Omission((*axis.key, "plant", "gravity"), hint)


def _limit_omissions(axis: Axis, keys: Keys, kind: RigKind) -> Iterator[Omission]:
    preset_gives_limits = kind is RigKind.HIL and keys.get("preset") is not None
    if kind is RigKind.SIMULATION or preset_gives_limits:
        return
    if "output" not in axis.given_limits:
        lowest, highest = axis.limits.output
        unit = axis.units.output
        hint = (
            f"the most that the actuator may get. A simulation takes [{lowest:g} {unit}, "
            f"{highest:g} {unit}]"
        )
        yield Omission((*axis.key, "limits", "output"), hint)
    if "coil_current" not in axis.given_limits and axis.plant.actuator_gain is None:
        yield Omission((*axis.key, "limits", "coil_current"), _coil_current_hint(axis))


def _coil_current_hint(axis: Axis) -> str:
    rating = "the coil's continuous rating, or none for no heat guard"
    if axis.plant.amplifier == "current" or axis.plant.knows_resistance:
        return f"{rating}. A simulation takes 1 A"
    return f"{rating}. A rating needs the coil's resistance too: {axis.where_resistance_goes}"


def _preset_advice(axis: Axis, keys: Keys, kind: RigKind) -> list[str]:
    """Returns the line that offers `preset: paper`, if the axis could take it."""
    if keys.get("preset") is not None or not axis.plant.has_model:
        return []
    supplied = [f"{name} {PAPER[name]}" for name in preset_values(keys) if keys.get(name) is None]
    supplied.append("the differentiator red")
    if kind is RigKind.HIL:
        supplied.append("a simulation's limits")
    section = f"axes.{axis.name}.plant" if axis.name else "plant"
    offer = f'Or, if the rest is as on the paper\'s rig, add "preset: paper" to {section}'
    return [f"{offer}: it gives {', '.join(supplied)}."]
