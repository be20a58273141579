"""The numbers that a study's `vary` may name, and their ranges for `vary: identified`.

They are numbers of the simulated rig, and not of its model. An identified range reaches as far as
the model's uncertainty, or else as a rig's usual drift.
"""

from collections.abc import Iterator
from typing import NamedTuple

from rtctl.config.ranges import ParameterRange, number_and_unit, value_under
from rtctl.contract.mechanics import Friction
from rtctl.contract.plant import Plant, PlantChanges
from rtctl.linear.perturbations import DRIFT, STANDARD_DEVIATIONS
from rtctl.log.layout import qualified_name
from rtctl.model.axis import Axis
from rtctl.model.keys import Key, dotted
from rtctl.model.rig import Rig
from rtctl.model.variation import SAMPLES, Component, Parameter, Seed
from rtctl.numerics.rounding import rounded

_UNMEASURED_DRIFT_FACTOR = 2  # times the drift, for a number that has no uncertainty
_MIN_FRACTION = 0.1  # of a number: it keeps its sign, however little is known of it
_UNITS = {"frequency": "rad/s", "delay": SAMPLES}
_DIGITS = 6  # of a range's ends

_Ends = tuple[float, float]


class Variable(NamedTuple):
    """One number that can be varied, with its nominal value."""

    name: str  # AXIS.KEY, plant.KEY or INPUT.noise
    short_name: str  # stands for all that share it
    parameter: Parameter
    nominal: float
    unit: str  # as a `Setting` has it


def variables(rig: Rig) -> list[Variable]:
    """Returns every number that can be varied on a rig whose driver is `sim`."""
    candidates = []
    for axis in rig.driver_choice.axes:
        if axis.name in rig.axes_with_own_plant:
            true_plant = axis.options.plant(axis.plant)
            for path, nominal in _plant_numbers(axis.plant, true_plant).items():
                parameter = Parameter(Component.PLANT, axis.name, path)
                candidates.append(_variable(axis.name, parameter, nominal))
        parameter = Parameter(Component.SENSOR, axis.name, ("noise",))
        candidates.append(_variable(axis.name, parameter, axis.options.noise))
    if rig.shared_plant:
        for path, nominal in _numbers_in(rig.shared_plant.resolved(), ()):
            parameter = Parameter(Component.SHARED_PLANT, "", path)
            candidates.append(_variable("plant", parameter, nominal))
    for channel in rig.inputs:
        name = f"{channel.name}.noise"  # a bare "noise" means only that of the axes
        parameter = Parameter(Component.INPUT, channel.name, ("noise",))
        candidates.append(Variable(name, name, parameter, channel.options.noise, ""))
    return candidates


def _variable(prefix: str, parameter: Parameter, nominal: object) -> Variable:
    short_name = dotted(parameter.path)
    value, unit = number_and_unit(nominal)
    return Variable(qualified_name(prefix, short_name), short_name, parameter, value, unit)


def _plant_numbers(model: Plant, true_plant: Plant) -> dict[Key, object]:
    """Returns the nominal numbers of a plant, by key.

    The true plant decides which modes and which keys of friction there are. The values are the
    model's, where it has them.
    """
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
    for path, true_value in _numbers_in(true_plant.model_dump(include={"modes", "friction"}), ()):
        modelled = value_under(keys, path)
        numbers.setdefault(path, true_value if isinstance(modelled, dict | None) else modelled)
    return numbers


def _numbers_in(value: object, key: Key) -> Iterator[tuple[Key, object]]:
    """Yields every real number in a section of a resolved form, with its key."""
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for part, item in value.items():
            yield from _numbers_in(item, (*key, part))
    elif isinstance(number_and_unit(value)[0], float):
        yield key, value


def seeded_axes(rig: Rig) -> list[str]:
    """Returns the `axis` of each `Seed` that it takes to renew all noise.

    An axis that has its own seed does not follow the driver's.
    """
    names = [axis.name if "seed" in axis.own_keys else "" for axis in rig.driver_choice.axes]
    return list(dict.fromkeys(names))


def seed_keys(rig: Rig) -> list[Key]:
    """Returns the key by which an override would set each of those seeds."""
    return [Seed(axis, 0).key for axis in seeded_axes(rig)]


def identified_ranges(axis: Axis, rate: float, source: str) -> list[ParameterRange]:
    """Returns a range for each number of the model that is not 0, and for the delay.

    `source` is the line of the study that asks for them.
    """
    deviations = dict(axis.uncertainty.deviations(rate))
    ends: dict[Key, _Ends] = {}
    for path, value, drift in _model_numbers(axis):
        if not value:
            continue
        low, high = _range_around(value, drift, deviations.get(path))
        if path == ("friction",):
            ends |= _friction_ends(axis.plant.friction, low, high)
        elif path[-1] == "damping_ratio":
            ends[path] = low, min(high, 1.0)
        else:
            ends[path] = low, high
    delay = axis.plant.delay_samples(rate)
    half_width = max(1.0, STANDARD_DEVIATIONS * deviations.get(("delay",), 0.0) * rate)
    ends["delay",] = max(delay - half_width, 0.0), delay + half_width

    ranges = []
    for path, (low, high) in ends.items():
        parameter = Parameter(Component.PLANT, axis.name, path)
        unit = _UNITS.get(str(path[-1]), "")
        ranges.append(
            ParameterRange(parameter, rounded(low, _DIGITS), rounded(high, _DIGITS), unit, source)
        )
    return ranges


def _model_numbers(axis: Axis) -> Iterator[tuple[Key, float, float]]:
    """Yields the key, value and relative drift of each number but the delay."""
    plant = axis.plant
    inertia_key = "mass" if plant.inertia is None else "inertia"
    for name in (inertia_key, "damping", "stiffness", "coil_time_constant"):
        yield (name,), getattr(plant, name), DRIFT[name]
    yield ("friction",), plant.coulomb, DRIFT["friction"]
    for index, mode in enumerate(plant.modes):
        for name, value in mode:
            yield ("modes", index, name), value, DRIFT[name]


def _range_around(value: float, drift: float, standard_deviation: float | None) -> _Ends:
    """Returns the range of a number, whose standard deviation is None if it was not measured."""
    size = abs(value)
    half_width = drift * size
    if standard_deviation is None:
        half_width *= _UNMEASURED_DRIFT_FACTOR
    else:
        half_width = max(half_width, STANDARD_DEVIATIONS * standard_deviation)
    smallest = max(size - half_width, _MIN_FRACTION * size)
    largest = size + half_width
    if value > 0:
        return smallest, largest
    return -largest, -smallest


def _friction_ends(friction: float | Friction, low: float, high: float) -> dict[Key, _Ends]:
    """Returns the friction's ranges. The static one varies alike, and stays the larger."""
    if not isinstance(friction, Friction) or friction.static == friction.coulomb:
        return {("friction",): (low, high)}
    if friction.static is None:
        return {("friction", "coulomb"): (low, high)}
    midpoint = (friction.coulomb + friction.static) / 2
    ratio = friction.static / friction.coulomb
    return {
        ("friction", "coulomb"): (low, min(high, midpoint)),
        ("friction", "static"): (max(ratio * low, midpoint), ratio * high),
    }
