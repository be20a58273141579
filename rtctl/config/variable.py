"""What a study's `vary` may name: the numbers of what is simulated, as opposed to its model."""

from collections.abc import Iterator
from typing import NamedTuple

from rtctl.config.ranges import number_and_unit, value_under
from rtctl.contract.plant import Plant, PlantChanges
from rtctl.log.layout import qualified_name
from rtctl.model.keys import Key, dotted
from rtctl.model.rig import Rig
from rtctl.model.variation import Component, Parameter, Seed


class Variable(NamedTuple):
    name: str  # AXIS.KEY, plant.KEY or INPUT.noise
    short_name: str  # stands for all that share it
    parameter: Parameter
    nominal: float
    unit: str  # as a `Setting` has it


def variables(rig: Rig) -> list[Variable]:
    """Of a rig whose driver is `sim`."""
    listed = []
    for axis in rig.driver_choice.axes:
        if axis.name in rig.axes_with_own_plant:
            for path, nominal in _plant_numbers(axis.plant, axis.options.plant(axis.plant)).items():
                listed.append(
                    _variable(axis.name, Parameter(Component.PLANT, axis.name, path), nominal)
                )
        listed.append(
            _variable(
                axis.name, Parameter(Component.SENSOR, axis.name, ("noise",)), axis.options.noise
            )
        )
    if rig.shared_plant:
        for path, nominal in _numbers(rig.shared_plant.resolved(), ()):
            listed.append(_variable("plant", Parameter(Component.SHARED_PLANT, "", path), nominal))
    for channel in rig.inputs:
        name = f"{channel.name}.noise"  # a bare "noise" means the axes' alone
        parameter = Parameter(Component.INPUT, channel.name, ("noise",))
        listed.append(Variable(name, name, parameter, channel.options.noise, ""))
    return listed


def _variable(prefix: str, parameter: Parameter, nominal: object) -> Variable:
    short_name = dotted(parameter.path)
    return Variable(
        qualified_name(prefix, short_name), short_name, parameter, *number_and_unit(nominal)
    )


def _plant_numbers(model: Plant, true_plant: Plant) -> dict[Key, object]:
    """The modes and the friction's keys are the true plant's. Their values are the model's, where that has them."""
    keys = model.model_dump(exclude_none=True) | {
        "hold_voltage": model.hold,
        "stiffness": model.stiffness,
    }
    not_numbers = ["stroke", "rest", "modes"]
    if isinstance(keys.get("friction"), dict):
        not_numbers.append("friction")
    numbers: dict[Key, object] = {}
    for name in PlantChanges.model_fields:
        if name in keys and name not in not_numbers:
            numbers[name,] = keys[name]
    for path, true_value in _numbers(true_plant.model_dump(include={"modes", "friction"}), ()):
        modelled = value_under(keys, path)
        numbers.setdefault(path, true_value if isinstance(modelled, dict | None) else modelled)
    return numbers


def _numbers(value: object, key: Key) -> Iterator[tuple[Key, object]]:
    """Yields every real number in a section of a resolved form, with its key."""
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for part, item in value.items():
            yield from _numbers(item, (*key, part))
    elif isinstance(number_and_unit(value)[0], float):
        yield key, value


def seeded_axes(rig: Rig) -> list[str]:
    """Returns the `axis` of each `Seed` that renews all noise: an axis that has a seed does not follow the driver's."""
    names = [axis.name if "seed" in axis.own_keys else "" for axis in rig.driver_choice.axes]
    return list(dict.fromkeys(names))


def seed_keys(rig: Rig) -> list[Key]:
    return [Seed(axis, 0).key for axis in seeded_axes(rig)]
