"""Checks that a study's ranges of plant parameters cover the rig, and warns where they do not."""

from rtctl.config.ranges import ParameterRange, number_and_unit, value_under
from rtctl.config.study import Study
from rtctl.config.variable import variables
from rtctl.contract import Plant
from rtctl.contract.plant import delay_in_samples
from rtctl.log.layout import qualified_name
from rtctl.model.rig import Rig
from rtctl.model.variation import SAMPLES, Component, Parameter, Setting

_ROUNDING = 1e-5  # of a range's width: a value that is outside by less counts as inside


def ranges_of(study: Study) -> dict[str, tuple[float, float]]:
    """Returns the range of each varied parameter, by name, in SI units."""
    ranges = {}
    for name, bounds in study.varied.items():
        divisor = study.experiment.rate if bounds.unit == SAMPLES else 1.0
        ranges[name] = (bounds.low / divisor, bounds.high / divisor)
    return ranges


def range_warnings(study: Study) -> list[str]:
    """Returns a warning for each range that does not contain the rig's value.

    That is the true value of a simulated rig, and otherwise the model's.
    """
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
                f"{name} varies from {bounds.low:.4g} to {bounds.high:.4g}{unit}, "
                f"which leaves out the rig's own {value:.4g}{unit}, "
                f"so the results do not hold for this rig: {hint}"
            )
    return warnings


def fixed_parameter_warnings(study: Study) -> list[str]:
    """Returns a warning for friction or modes that are fixed while the rest of their plant varies.

    A search exploits whatever it may rely on, and both of these change on a real rig.
    """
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
                    f"vary leaves out the rig's {qualified_name(axis, name)}, so the gains may "
                    "suit "
                    f'only its present values: add a range like "{example}", '
                    'or take all from an identified rig with "vary: identified"'
                )
    return warnings


def _example_ranges(plant: Plant) -> dict[str, str]:
    """Returns an example of a `vary` entry for the plant's friction and modes, if it has any."""
    examples = {}
    if plant.friction != plant.coulomb:
        examples["friction"] = "friction.coulomb: 25 %"
    elif plant.breakaway:
        examples["friction"] = "friction: 25 %"
    if plant.modes:
        examples["modes"] = "modes.0.frequency: 3 %"
    return examples


def _true_plants(rig: Rig) -> dict[str, Plant]:
    """Returns the plant that is simulated for each modelled axis."""
    return {
        axis.name: axis.options.plant(axis.plant)
        for axis in rig.driver_choice.axes
        if axis.plant.has_model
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
        friction_by_path = {
            ("friction",): plant.coulomb,
            ("friction", "coulomb"): plant.coulomb,
            ("friction", "static"): plant.breakaway,
        }
        for path, force in friction_by_path.items():
            settings.append(Setting(Parameter(Component.PLANT, axis, path), force))
    return {setting.parameter: setting for setting in settings}


def _in_the_unit_of(bounds: ParameterRange, setting: Setting, rate: float) -> float:
    """Returns the setting in the range's unit. Only a delay has two: seconds and samples."""
    if setting.parameter.path != ("delay",):
        return setting.value
    samples = setting.value if setting.unit == SAMPLES else delay_in_samples(setting.value, rate)
    return samples if bounds.unit == SAMPLES else samples / rate
