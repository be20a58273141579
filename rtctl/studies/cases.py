"""One run of a study, and the way from it to an experiment and a program."""

from collections.abc import Hashable
from dataclasses import dataclass

from rtctl.config.document import Change
from rtctl.config.loading import Portable
from rtctl.errors import FieldError, InputError, printable
from rtctl.model.experiment import Experiment
from rtctl.model.keys import Key
from rtctl.model.variation import NOMINAL, Variation, varied
from rtctl.runner.engine.program import Program, program_for


@dataclass(frozen=True)
class Case:
    changes: tuple[
        Change, ...
    ] = ()  # a point of the grid, or a candidate's gains. Only these are validated
    variation: Variation = NOMINAL
    knock: bool = False  # whether the loop is knocked, in place of a run of the experiment


class CaseLoader:
    """Validating and building a program cost as much as a short run, so cases share both where they can."""

    def __init__(self, base: Portable) -> None:
        self._base = base
        self._experiments: dict[str, Experiment] = {}
        self._programs: dict[Hashable, Program] = {}

    def load(self, case: Case) -> tuple[Experiment, Program]:
        """Raises `InputError` if the case's values do not fit together."""
        try:
            experiment = varied(self._unvaried(case.changes), case.variation)
        except FieldError as error:
            raise InputError(
                printable(f"{self._source_of(error, case.variation)}: {error.key}: {error}")
            ) from None
        inputs = _program_inputs(experiment, case.changes)
        if inputs not in self._programs:
            self._programs[inputs] = program_for(experiment)
        return experiment, self._programs[inputs]

    def _unvaried(self, changes: tuple[Change, ...]) -> Experiment:
        identity = repr(changes)  # a value may be a list or a section, which has no hash
        if identity not in self._experiments:
            self._experiments[identity] = self._base.load(changes)
        return self._experiments[identity]

    def _source_of(self, error: FieldError, variation: Variation) -> str:
        """Returns the study's line for the setting whose key is nearest to the error's."""
        if not variation.settings:
            return self._base.name
        return max(
            variation.settings, key=lambda setting: _common_parts(setting.parameter.key, error.key)
        ).source


def _common_parts(override: Key, rig_key: str) -> int:
    """Returns how many of their first parts are the same."""
    parts = ("rig", *rig_key.split("."))
    count = 0
    for part, other in zip(override, parts, strict=False):
        if str(part) != other:
            break
        count += 1
    return count


def _program_inputs(experiment: Experiment, changes: tuple[Change, ...]) -> Hashable:
    """Returns all that a program follows from. Of the driver, that is its converters' steps and its dead band."""
    driver = experiment.rig.driver(experiment.rate)
    converters = tuple(driver.converters(axis)._replace(noise=0.0) for axis in experiment.rig.axes)
    other_changes = [
        (change.key, change.value) for change in changes if change.key[:2] != ("rig", "driver")
    ]
    return repr(other_changes), type(driver), driver.stepped, converters
