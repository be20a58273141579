"""The cases in which `tune` knocks the loop. Gains pass only if the loop recovers in all of them."""

from collections.abc import Iterable

from rtctl.config.study import Study
from rtctl.config.variable import variables
from rtctl.linear.perturbations import TUNE_GAIN_MARGIN
from rtctl.model.variation import Component, Parameter, Setting, Variation
from rtctl.runner.engine.pulse_test import may_rely_on_friction
from rtctl.studies.cases import Case

_GAIN_KEYS = ("force_constant", "torque_constant", "actuator_gain", "input_gain")


def knock_cases(study: Study, variations: Iterable[Variation]) -> list[Case]:
    """Returns each variation as it is, and without friction on a stronger and on a weaker actuator."""
    frictionless = _without_friction(study)
    stronger = frictionless + _with_gain(study, TUNE_GAIN_MARGIN)
    weaker = frictionless + _with_gain(study, 1 / TUNE_GAIN_MARGIN)
    cases = []
    for variation in variations:
        for settings in ([], stronger, weaker):
            cases.append(Case(variation=variation.with_settings(*settings), knock=True))
    return cases


def _without_friction(study: Study) -> list[Setting]:
    """And without the sensor's steps, between which only friction lets a loop rest."""
    if may_rely_on_friction(study.experiment):
        return []
    parameters = []
    for axis in study.experiment.rig.axes_with_own_plant:
        parameters.append(Parameter(Component.PLANT, axis, ("friction",)))
        parameters.append(Parameter(Component.SENSOR, axis, ("sensor_resolution",)))
    return [Setting(parameter, 0.0, source=study.document.name) for parameter in parameters]


def _with_gain(study: Study, factor: float) -> list[Setting]:
    """A gain that the study varies keeps the study's range."""
    varied = [bounds.parameter for bounds in study.varied.values()]
    return [
        Setting(gain.parameter, factor * gain.nominal, gain.unit, study.document.name)
        for gain in variables(study.given_rig)
        if gain.short_name in _GAIN_KEYS and gain.parameter not in varied
    ]
