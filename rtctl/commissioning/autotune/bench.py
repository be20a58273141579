"""The rig as the procedure now takes it, and the experiments that it runs on one of its axes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from rtctl.commissioning.autotune.alone import true_values
from rtctl.config.default_differentiator import default_cutoff
from rtctl.contract import Converters
from rtctl.design.experiment_loop import pid_control_law
from rtctl.linear.pid import Pid
from rtctl.model.axis import Axis
from rtctl.model.experiment import AxisLimits, Experiment
from rtctl.model.kernel_choice import KernelChoice
from rtctl.model.keys import dotted, refused_in
from rtctl.model.limits import TransferOptions
from rtctl.model.rig import Rig
from rtctl.model.simulated_rig import plant_changes
from rtctl.model.task import ControlLaw, Task
from rtctl.numerics.rounding import from_hertz, rounded


@dataclass(frozen=True)
class Bench:
    rig: Rig
    rate: float
    name: str  # of the axis that the experiments move
    holds: Mapping[str, Pid] = field(
        default_factory=dict
    )  # by other axis. One that has none runs in open loop
    axis_limits: AxisLimits = field(default_factory=dict)  # as `Experiment` has them
    default_transfer: TransferOptions = field(
        default_factory=TransferOptions
    )  # if the axis has none

    @property
    def axis(self) -> Axis:
        return self.rig.axes[self.name]

    @property
    def others(self) -> list[str]:
        """The names of the other axes."""
        return [name for name in self.rig.axes if name != self.name]

    @cached_property
    def converters(self) -> Converters:
        return self.converters_of(self.name)

    def converters_of(self, axis: str) -> Converters:
        return self.rig.driver(self.rate).converters(axis)

    def with_axis(self, axis: Axis) -> "Bench":
        """With that in place of the axis of its name, and its limits worked out anew. Raises `InputError`."""
        with refused_in(self.rig.name):
            rig = self.rig.with_axis(axis, self.rate)
        warnings = _warnings(rig, self.rate)
        if warnings != _warnings(self.rig, self.rate):  # or the file's stay, which name their lines
            rig = replace(rig, warnings=warnings)
        return replace(self, rig=rig)

    def with_fixed_truth(self, axis: str) -> "Bench":
        """A simulated axis follows its model where `true_plant` is silent, and must not follow a new one."""
        if self.rig.shared_plant or not self.rig.has_true_plant:
            return self
        setups = {setup.name: setup for setup in self.rig.driver_choice.axes}
        setup = setups[axis]
        values = setup.options.true_plant.given() | true_values(setup.options.plant(setup.plant))
        options = setup.options.model_copy(update={"true_plant": plant_changes(**values)})
        own_keys = setup.own_keys | {"true_plant"} if axis else setup.own_keys
        setups[axis] = replace(setup, options=options, own_keys=own_keys)
        driver_choice = replace(self.rig.driver_choice, axes=tuple(setups.values()))
        return replace(self, rig=replace(self.rig, driver_choice=driver_choice))

    def experiment(self, name: str, duration: float, task: Task) -> Experiment:
        """`task` is that of `axis`. The others stay where their approach has taken them. Raises `InputError`."""
        tasks = [
            task if axis.name == self.name else self._waiting(axis)
            for axis in self.rig.axes.values()
        ]
        with refused_in(name):
            experiment = Experiment.of(name, self.rig, self.rate, rounded(duration, 12), tasks)
        return replace(experiment, axis_limits=self.axis_limits)

    def _waiting(self, axis: Axis) -> Task:
        if axis.name in self.holds:
            return Task.of(axis, pid_control_law(self.holds[axis.name], self.rate))
        cutoff = default_cutoff(axis.plant, self.converters_of(axis.name), self.rate)
        if cutoff is None:
            differentiator = KernelChoice.differentiator("red", self.rate)
        else:
            differentiator = KernelChoice.differentiator(
                "lowpass", self.rate, cutoff=from_hertz(cutoff)
            )
        law = ControlLaw(KernelChoice.controller("open_loop", self.rate), differentiator)
        return replace(Task.of(axis, law), chose_differentiator=False)


def _warnings(rig: Rig, rate: float) -> tuple[str, ...]:
    stepped = rig.driver(rate).stepped
    return tuple(
        f"{rig.name}: {dotted((*axis.key, caution.key))}: {caution}"
        for axis in rig.axes.values()
        for caution in axis.cautions(stepped=stepped)
    )
