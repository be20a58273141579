"""The ranges of `vary: identified`: an axis's model, as far off as its uncertainty or a rig's drift may take it."""

from collections.abc import Iterator

from rtctl.config.ranges import ParameterRange
from rtctl.contract.mechanics import Friction
from rtctl.linear.perturbations import DRIFT, STANDARD_DEVIATIONS
from rtctl.model.axis import Axis
from rtctl.model.keys import Key
from rtctl.model.variation import SAMPLES, Component, Parameter
from rtctl.numerics.rounding import rounded

_UNMEASURED = 2  # times the drift, for a number that has no uncertainty
_LEAST = 0.1  # of a number: it keeps its sign, however little is known of it
_UNITS = {"frequency": "rad/s", "delay": SAMPLES}
_DIGITS = 6  # of a range's ends

_Ends = tuple[float, float]


def identified_ranges(axis: Axis, rate: float, source: str) -> list[ParameterRange]:
    """What the model has as 0 stays so. `source` is the line of the study that asks for them."""
    deviations = dict(axis.uncertainty.deviations(rate))
    ends: dict[Key, _Ends] = {}
    for path, value, drift in _numbers(axis):
        if not value:
            continue
        low, high = _ends(value, drift, deviations.get(path))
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


def _numbers(axis: Axis) -> Iterator[tuple[Key, float, float]]:
    """Yields the key, the value and the drift of each of the model's numbers, but for its delay."""
    plant = axis.plant
    for name in (
        "mass" if plant.inertia is None else "inertia",
        "damping",
        "stiffness",
        "coil_time_constant",
    ):
        yield (name,), getattr(plant, name), DRIFT[name]
    yield ("friction",), plant.coulomb, DRIFT["friction"]
    for index, mode in enumerate(plant.modes):
        for name, value in mode:
            yield ("modes", index, name), value, DRIFT[name]


def _ends(value: float, drift: float, deviation: float | None) -> _Ends:
    size = abs(value)
    half_width = drift * size
    if deviation is None:
        half_width *= _UNMEASURED
    else:
        half_width = max(half_width, STANDARD_DEVIATIONS * deviation)
    smallest = max(size - half_width, _LEAST * size)
    largest = size + half_width
    if value > 0:
        return smallest, largest
    return -largest, -smallest


def _friction_ends(friction: float | Friction, low: float, high: float) -> dict[Key, _Ends]:
    """Static friction varies by the same share as the sliding one, and never falls below it."""
    if not isinstance(friction, Friction) or friction.static == friction.coulomb:
        return {("friction",): (low, high)}
    if friction.static is None:
        return {("friction", "coulomb"): (low, high)}
    between = (friction.coulomb + friction.static) / 2
    ratio = friction.static / friction.coulomb
    return {
        ("friction", "coulomb"): (low, min(high, between)),
        ("friction", "static"): (max(ratio * low, between), ratio * high),
    }
