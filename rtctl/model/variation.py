"""Changes single numbers of a simulated rig: of its true plant, its sensors and its noise.

Sweeps and tuning make one `Variation` for each run. The model stays as it is, and with it the
limits and the gains.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from rtctl.contract import AxisSetup
from rtctl.contract.mechanics import FrictionChanges, ModeChanges
from rtctl.contract.plant import PlantChanges
from rtctl.errors import FieldError
from rtctl.model.axis import axis_key
from rtctl.model.driver_choice import DriverChoice
from rtctl.model.experiment import Experiment
from rtctl.model.keys import Key, error_at, replaced_at, under
from rtctl.model.linear_plant import LinearPlant
from rtctl.model.user_plant import UserPlant

SAMPLES = "samples"  # the unit of a delay that is not a time
# The keys that a plant does not have, by the unit of its position.
_FOREIGN_FIELDS = {"m": ("inertia", "torque_constant"), "rad": ("mass", "force_constant")}


class Component(Enum):
    """What a parameter belongs to."""

    PLANT = auto()  # of one axis
    SENSOR = auto()  # of one axis
    SHARED_PLANT = auto()
    INPUT = auto()


class Parameter(NamedTuple):
    """One number of what is simulated."""

    component: Component
    owner: str  # the name of the axis or the input
    path: Key  # within the component, such as ("modes", 0, "frequency")

    @property
    def driver_key(self) -> Key:
        """Where a rig file would give it, under `driver`."""
        if self.component is Component.INPUT:
            return ("inputs", self.owner, *self.path)
        if self.component is Component.SENSOR:
            return (*axis_key(self.owner), *self.path)
        return (*axis_key(self.owner), "true_plant", *self.path)

    @property
    def key(self) -> Key:
        """The key by which an override would set it."""
        return ("rig", "driver", *self.driver_key)


class Setting(NamedTuple):
    """A value for one parameter."""

    parameter: Parameter
    value: float
    unit: str = ""  # "rad/s" or "samples", which a file must spell out; else the value is SI
    source: str = ""  # the line of the study that asks for it

    @property
    def resolved(self) -> float | str:
        """The value as a file would give it."""
        return f"{self.value!r} {self.unit}" if self.unit else self.value

    @property
    def field_value(self) -> float | str:
        """The value as a plant holds it: only a delay in samples keeps its unit."""
        return self.resolved if self.unit == SAMPLES else self.value


class Seed(NamedTuple):
    axis: str  # empty for the driver's seed, which all axes follow that have none
    value: int

    @property
    def key(self) -> Key:
        """The key by which an override would set it."""
        return ("rig", "driver", *axis_key(self.axis), "seed")


@dataclass(frozen=True)
class Variation:
    """Changes to single numbers of a rig that is simulated already.

    They are laid over the rig's own `true_plant`, and its faults stay. Each can be named by a key,
    for a study's table. To build a new simulation from any rig's model, use `simulated_rig.Truth`.
    """

    settings: tuple[Setting, ...] = ()  # of two for one parameter, the later wins
    seeds: tuple[Seed, ...] = ()

    def with_settings(self, *settings: Setting) -> "Variation":
        return replace(self, settings=self.settings + settings)


NOMINAL = Variation()


def varied(experiment: Experiment, variation: Variation) -> Experiment:
    """Returns the experiment on the varied rig. Raises `FieldError`, with a key of the rig."""
    if variation == NOMINAL:
        return experiment
    with under("driver"):
        if not experiment.rig.has_true_plant:
            raise FieldError("type", "is not a simulation, so it cannot be varied: choose sim")
        choice = experiment.rig.driver_choice
        for setting in variation.settings:
            choice = _with_setting(choice, setting)
        seeds = dict(variation.seeds)
        choice = replace(choice, axes=tuple(_with_seed(axis, seeds) for axis in choice.axes))
        rig = replace(experiment.rig, driver_choice=choice)
        rig.driver(experiment.rate).check_complete()
    return replace(experiment, rig=rig)


def _with_setting(choice: DriverChoice, setting: Setting) -> DriverChoice:
    try:
        if setting.parameter.component is Component.SHARED_PLANT:
            return _with_shared_plant_setting(choice, setting)
        if setting.parameter.component is Component.INPUT:
            return _with_input_setting(choice, setting)
        return _with_axis_setting(choice, setting)
    except LookupError:  # a study's grid may replace the very part that its variations are of
        message = "is not a number of this run's rig: take it out of vary, or change the grid"
        raise error_at(setting.parameter.driver_key, message) from None


def _with_shared_plant_setting(choice: DriverChoice, setting: Setting) -> DriverChoice:
    path = setting.parameter.path
    plant = choice.shared_plant
    if isinstance(plant, LinearPlant):
        plant = plant.with_value(path, setting.field_value)
    elif isinstance(plant, UserPlant):
        plant = plant.with_value(path, setting.field_value, setting.resolved)
    else:
        raise LookupError(path)
    true_keys = dict.fromkeys([*choice.true_keys, str(path[0])])
    return replace(choice, shared_plant=plant, true_keys=tuple(true_keys))


def _with_input_setting(choice: DriverChoice, setting: Setting) -> DriverChoice:
    inputs = {channel.name: channel for channel in choice.inputs}
    channel = inputs[setting.parameter.owner]
    options = replaced_at(channel.options, setting.parameter.path, setting.value)
    inputs[channel.name] = replace(channel, options=options)
    return replace(choice, inputs=tuple(inputs.values()))


def _with_axis_setting(choice: DriverChoice, setting: Setting) -> DriverChoice:
    axes = {axis.name: axis for axis in choice.axes}
    axis = axes[setting.parameter.owner]
    if setting.parameter.component is Component.PLANT:
        axes[axis.name] = _with_option(axis, "true_plant", _true_plant(axis, setting))
    else:
        axes[axis.name] = _with_option(axis, str(setting.parameter.path[0]), setting.value)
    return replace(choice, axes=tuple(axes.values()))


def _true_plant(axis: AxisSetup, setting: Setting) -> PlantChanges:
    """Returns the axis's `true_plant`, with the setting laid over what that has already."""
    changes: PlantChanges = axis.options.true_plant
    name, *inner = setting.parameter.path
    if name in _FOREIGN_FIELDS[axis.plant.units.position]:
        raise LookupError(name)
    if name == "friction" and inner:
        changes = changes.model_copy(update={"friction": _friction_by_keys(changes)})
    if name == "modes":
        changes = changes.model_copy(update={"modes": _modes_including(changes, int(inner[0]))})
    return replaced_at(changes, setting.parameter.path, setting.field_value)


def _friction_by_keys(changes: PlantChanges) -> FrictionChanges:
    """Returns the friction's changes as keys. A bare force stands for `coulomb`."""
    if "friction" not in changes.model_fields_set:
        return FrictionChanges.model_construct()
    if isinstance(changes.friction, FrictionChanges):
        return changes.friction
    return FrictionChanges.model_construct(coulomb=changes.friction)


def _modes_including(
    changes: PlantChanges, index: int
) -> tuple[ModeChanges, ...] | dict[int, ModeChanges]:
    """Returns the changes to the modes, with an entry for that of `index`.

    A list of modes replaces the model's. Modes given by their index are laid over the model's.
    """
    unchanged = {index: ModeChanges.model_construct()}
    if "modes" not in changes.model_fields_set:
        return unchanged
    if isinstance(changes.modes, dict):
        return unchanged | changes.modes
    return changes.modes


def _with_seed(axis: AxisSetup, seeds: dict[str, int]) -> AxisSetup:
    if axis.name in seeds:
        return _with_option(axis, "seed", seeds[axis.name])
    if "" in seeds and "seed" not in axis.own_keys:
        return replace(axis, options=axis.options.model_copy(update={"seed": seeds[""]}))
    return axis


def _with_option(axis: AxisSetup, name: str, value: object) -> AxisSetup:
    """Sets a driver's option for this axis alone."""
    options = axis.options.model_copy(update={name: value})
    own_keys = axis.own_keys | {name} if axis.name else axis.own_keys
    return replace(axis, options=options, own_keys=own_keys)
