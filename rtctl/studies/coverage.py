"""Whether a study's variations take in the rig that it is run on."""

from rtctl.config.ranges import ParameterRange, number_and_unit, value_under
from rtctl.config.study import Study
from rtctl.config.variable import variables
from rtctl.contract import Plant
from rtctl.contract.plant import in_samples
from rtctl.log.layout import qualified
from rtctl.model.rig import Rig
from rtctl.model.variation import SAMPLES, Component, Parameter, Setting

_ROUNDING = 1e-5  # of a range's width


def ranges_of(study: Study) -> dict[str, tuple[float, float]]:
    """Returns them in SI units."""
    ranges = {}
    for name, bounds in study.varied.items():
        divisor = study.experiment.rate if bounds.unit == SAMPLES else 1.0
        ranges[name] = (bounds.low / divisor, bounds.high / divisor)
    return ranges


def left_out(study: Study) -> list[str]:
    """A warning for each range that leaves out the rig's own value: a simulated rig's true one, or else the model's."""
    if study.identified:
        hint = "correct the model, or give a wider range"
    else:
        hint = 'widen it, or take the ranges from an identified rig with "vary: identified"'
    actual = _actual_settings(study.given_rig)
    warnings = []
    for name, bounds in study.varied.items():
        if bounds.parameter not in actual:
            continue
        value = _in_the_unit_of(bounds, actual[bounds.parameter], study.experiment.rate)
        slack = _ROUNDING * (bounds.high - bounds.low)
        if not bounds.low - slack <= value <= bounds.high + slack:
            unit = f" {bounds.unit}".rstrip()
            warnings.append(
                f"{name} varies from {bounds.low:.4g} to {bounds.high:.4g}{unit}, which leaves out the rig's own "
                f"{value:.4g}{unit}, so the results do not hold for this rig: {hint}"
            )
    return warnings


def held_fixed(study: Study) -> list[str]:
    """A warning for friction or modes that stay put while the rest of their plant varies. Gains lean on both."""
    parameters = [bounds.parameter for bounds in study.varied.values()]
    warnings = []
    for axis, plant in _true_plants(study.experiment.rig).items():
        varied = {
            path[0]
            for component, owner, path in parameters
            if component is Component.PLANT and owner == axis
        }
        for name, example in _example_ranges(plant).items():
            if varied and name not in varied:
                warnings.append(
                    f"vary leaves out the rig's {qualified(axis, name)}, so the gains may suit only its present "
                    f'values: add a range like "{example}", or take all from an identified rig with "vary: identified"'
                )
    return warnings


def _example_ranges(plant: Plant) -> dict[str, str]:
    """For its friction and its modes, if it has any."""
    examples = {}
    if plant.friction != plant.coulomb:
        examples["friction"] = "friction.coulomb: 25 %"
    elif plant.breakaway:
        examples["friction"] = "friction: 25 %"
    if plant.modes:
        examples["modes"] = "modes.0.frequency: 3 %"
    return examples


def _true_plants(rig: Rig) -> dict[str, Plant]:
    """Returns them by axis."""
    return {
        axis.name: axis.options.plant(axis.plant)
        for axis in rig.driver_choice.axes
        if axis.plant.modelled
    }


def _actual_settings(rig: Rig) -> dict[Parameter, Setting]:
    """Returns the value that the rig itself has for each number that can be varied."""
    driver_keys = rig.driver_choice.resolved()
    settings = []
    for variable in variables(rig):
        given, unit = number_and_unit(value_under(driver_keys, variable.parameter.driver_key))
        if given is None:
            settings.append(Setting(variable.parameter, variable.nominal, variable.unit))
        elif isinstance(given, int | float):
            settings.append(Setting(variable.parameter, given, unit))
    for axis, plant in _true_plants(rig).items():  # whichever form its friction has
        settings.append(Setting(Parameter(Component.PLANT, axis, ("friction",)), plant.coulomb))
        settings.append(
            Setting(Parameter(Component.PLANT, axis, ("friction", "coulomb")), plant.coulomb)
        )
        settings.append(
            Setting(Parameter(Component.PLANT, axis, ("friction", "static")), plant.breakaway)
        )
    return {setting.parameter: setting for setting in settings}


def _in_the_unit_of(bounds: ParameterRange, setting: Setting, rate: float) -> float:
    """Only a delay has two: seconds and samples."""
    if setting.parameter.path != ("delay",):
        return setting.value
    samples = setting.value if setting.unit == SAMPLES else in_samples(setting.value, rate)
    return samples if bounds.unit == SAMPLES else samples / rate
