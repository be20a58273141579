"""Lists the cases in which `tune` runs the pulse test. Gains must pass it in all of them.

The test itself, and the rule for removing friction, are those of the rehearsal. Tuning also scales
the actuator's gain, so that the tuned loop keeps a gain margin.
"""

from collections.abc import Iterable

from rtctl.config.study import Study
from rtctl.config.variable import variables
from rtctl.linear.perturbations import TUNE_GAIN_MARGIN
from rtctl.model.variation import Component, Parameter, Setting, Variation
from rtctl.runner.engine.pulse_test import axes_to_test_without_friction
from rtctl.studies.cases import Case

_GAIN_KEYS = ("force_constant", "torque_constant", "actuator_gain", "input_gain")


def pulse_test_cases(study: Study, variations: Iterable[Variation]) -> list[Case]:
    """Returns three cases for each variation: as it is, and frictionless at high and low gain."""
    frictionless = _without_friction(study)
    stronger = frictionless + _with_gain(study, TUNE_GAIN_MARGIN)
    weaker = frictionless + _with_gain(study, 1 / TUNE_GAIN_MARGIN)
    cases = []
    for variation in variations:
        for settings in ([], stronger, weaker):
            cases.append(Case(variation=variation.with_settings(*settings), is_pulse_test=True))
    return cases


def _without_friction(study: Study) -> list[Setting]:
    """Returns the settings that remove friction.

    They also make the sensor ideal: only friction lets a loop rest between two of its steps.
    """
    parameters = []
    for axis in axes_to_test_without_friction(study.experiment):
        parameters.append(Parameter(Component.PLANT, axis, ("friction",)))
        parameters.append(Parameter(Component.SENSOR, axis, ("sensor_resolution",)))
    return [Setting(parameter, 0.0, source=study.document.name) for parameter in parameters]


def _with_gain(study: Study, factor: float) -> list[Setting]:
    """Returns the settings that scale each actuator's gain, unless the study varies that."""
    varied = [bounds.parameter for bounds in study.varied.values()]
    return [
        Setting(gain.parameter, factor * gain.nominal, gain.unit, study.document.name)
        for gain in variables(study.given_rig)
        if gain.short_name in _GAIN_KEYS and gain.parameter not in varied
    ]
