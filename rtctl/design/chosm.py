"""What `rtctl design chosm` finds, and what the other designs share with it."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from rtctl.analysis.harmonic import plant_response
from rtctl.analysis.paper_rules import Chattering, chattering, loop_delay, published_chattering
from rtctl.contract import Plant
from rtctl.design.operating_point import SharedAxes, behind_shared_plant
from rtctl.design.results import (
    ChatteringMethod,
    ChosmDesign,
    ChosmGains,
    DesignedAxis,
    Refusal,
    StepResponse,
)
from rtctl.design.trials import StepTrial, trip_on_model
from rtctl.errors import InputError
from rtctl.kernels.controllers.chosm import PAPER_LAMBDA, ChosmOptions
from rtctl.linear.coupling import UNCOUPLED
from rtctl.model.axis import Axis
from rtctl.model.experiment import Experiment
from rtctl.model.kernel_choice import KernelChoice
from rtctl.model.keys import dotted
from rtctl.model.rig import Rig
from rtctl.model.task import ControlLaw, Task
from rtctl.views.formatting import quantity

_SEPARATION = (
    10  # harmonic balance treats the disturbance as constant over a period of the chattering
)
_CHATTER = 0.1  # the most rms of the output at rest, as a share of its range
_SMALLEST_FEEDFORWARD = (
    1e-4  # of the output's range. Less is the solver's rounding, or does no harm
)
_OTHER_SCALES = (0.3, 3, 0.1, 10, 0.03, 0.01, 100, 1e-3, 1e-4)  # times L, tried for advice
_CUTOFFS = (
    1 / 10,
    1 / 25,
    1 / 50,
    1 / 100,
)  # of the rate: low-passes to try in place of the task's differentiator


def modelled_axis(rig: Rig, name: str | None) -> Axis:
    """The theory needs the axis's own model."""
    axis = rig.axis(name)
    if not axis.plant.modelled:
        which = f"the axis {axis.name}" if axis.name else "its axis"
        place = f"axes.{axis.name or 'NAME'}.plant" if rig.modelled else "its plant"
        mend = (
            f"give {place} a mass or an inertia"
            + ", or use `rtctl sweep` or `rtctl tune`" * rig.modelled
        )
        raise InputError(
            f"{rig.name}: {which} has no model of its own, which the theory needs: {mend}"
        )
    return axis


class DesignSite:
    """An axis on the plant that its gains must work on: the rig's shared plant, or else its own model."""

    def __init__(self, rig: Rig, axis: Axis, rate: float) -> None:
        self.axis = axis
        self._rate = rate
        self._shared = behind_shared_plant(rig, axis.name)
        self.points = SharedAxes(rig, axis.name, rate).usual_points() if self._shared else []
        self.coupling = self.points[0].linearised.coupling() if self.points else UNCOUPLED
        self.trial = StepTrial(rig, axis, rate, self.points[0] if self.points else None)

    def obstacle(self) -> str:
        """Why no gains can be given for this axis alone. Empty if they can."""
        if self._shared and not self.points:
            return (
                "no output within limits.output holds the rig's plant still, at its initial position or at mid-stroke: "
                "set plant.initial to where the axis is to work, or search with `rtctl tune`"
            )
        return self.coupling.refusal(self._rate) if self.coupling.is_strong(self._rate) else ""

    def designed_axis(self) -> DesignedAxis:
        operating_point = self.points[0].position if self.points else None
        return DesignedAxis(
            self.axis.units, operating_point, tuple(self.coupling.axes), self._feedforward()
        )

    def _feedforward(self) -> float | None:
        """What holds the shared plant at the operating point, where no approach finds that before the experiment."""
        if not self.points or self.axis.transfer:
            return None
        missing = self.points[0].outputs[self.axis.name] - self.axis.plant.hold
        return (
            float(f"{missing:.4g}")
            if abs(missing) > _SMALLEST_FEEDFORWARD * self.trial.output_range
            else None
        )


def step_flaw(step: StepResponse, plant: Plant) -> str:
    """Of a step that does not settle, or after which the output chatters."""
    unit = plant.units.position
    begun = f"on the model, a step of {quantity(step.size, unit)}"
    if step.trip:
        return f"{begun} trips ({step.trip})"
    if not step.settles:
        return f"{begun} does not settle, and leaves {quantity(step.rms_error, unit)} rms after {step.duration:g} s"
    return f"on the model, the output chatters by {step.output_rms:.2g} {plant.units.output} rms at rest"


def _best_step(
    task: Task, options: ChosmOptions, trial: StepTrial
) -> tuple[ControlLaw, list[StepResponse]]:
    """With the task's differentiator if that works, or else with the low-pass that does best. Its step comes last."""
    plant = trial.axis.plant
    gains = options.gains()
    law = ControlLaw(
        KernelChoice.controller("chosm", trial.rate, **gains), task.differentiator, task.filters
    )
    # The integral moves by k3 each second, and has the spring and the friction to overcome.
    load = plant.spring * trial.size + plant.breakaway / plant.newtons_per_volt
    duration = min(10 + 3 * load / (gains["k3"] or math.inf), 60)
    first = trial.run(law, duration)
    if _works(first, trial):
        return law, [first]
    settled = []
    for share in _CUTOFFS:
        lowpass = KernelChoice.differentiator(
            "lowpass", trial.rate, cutoff=math.tau * trial.rate * share
        )
        other = law._replace(differentiator=lowpass)
        step = trial.run(other, duration)
        if step.settles and (not first.settles or _works(step, trial)):
            settled.append((other, step))
    if not settled:
        return law, [first]
    other, step = min(settled, key=lambda tried: tried[1].output_rms or 0.0)
    return other, [first, step]


def _works(step: StepResponse, trial: StepTrial) -> bool:
    return step.settles and (step.output_rms or 0.0) <= _CHATTER * trial.output_range


class _Tried(NamedTuple):
    law: ControlLaw
    steps: list[StepResponse]  # as `_best_step` gives them
    flaw: str  # empty if the gains work


def _tried(
    task: Task, options: ChosmOptions, trial: StepTrial, experiment: Experiment | None
) -> _Tried:
    law, steps = _best_step(task, options, trial)
    if not _works(steps[-1], trial):
        return _Tried(law, steps, step_flaw(steps[-1], trial.axis.plant))
    if experiment is None or not experiment.rig.modelled:
        return _Tried(law, steps, "")
    designed = replace(task, controller=law.controller, differentiator=law.differentiator)
    trip = trip_on_model(experiment.with_task(designed))
    return _Tried(
        law, steps, f"on the model, {experiment.name} trips ({trip.name.lower()})" if trip else ""
    )


def _refusal(flaw: str, task: Task, trial: StepTrial, experiment: Experiment | None) -> Refusal:
    """With the nearest L that works, as `--L` would give it."""
    scale = task.controller.options.gains()["k3"] / PAPER_LAMBDA[2] or 1.0
    for factor in _OTHER_SCALES:
        L = float(f"{factor * scale:.2g}")
        if not _tried(task, ChosmOptions.model_construct(L=L), trial, experiment).flaw:
            return Refusal(f"{flaw}: use --L {L:g}", f"--L {L:g}")
    remedy = "use `rtctl design pid`, or search for gains and filters with `rtctl tune`"
    return Refusal(f"{flaw}, and no other --L that was tried works: {remedy}")


def design_chosm(
    name: str, task: Task, rig: Rig, axis: Axis, rate: float, experiment: Experiment | None = None
) -> ChosmDesign:
    """`name` is that of the task's experiment, which need not have been made for this rig.

    If it was, it is given as `experiment`, and must not trip on the model.
    """
    options = task.controller.options
    if not isinstance(options, ChosmOptions):
        raise InputError(f"{name}: {dotted((*task.key, 'controller'))}: is not chosm: give --L")
    site = DesignSite(rig, axis, rate)
    designed_axis = site.designed_axis()
    if obstacle := site.obstacle():
        return ChosmDesign(designed_axis, Refusal(obstacle))
    if not site.coupling.is_negligible(rate):  # CHOSM has no margin to set against it
        return ChosmDesign(designed_axis, Refusal(site.coupling.refusal(rate)))
    law, steps, flaw = _tried(task, options, site.trial, experiment)
    if flaw:
        return ChosmDesign(designed_axis, _refusal(flaw, task, site.trial, experiment))
    warnings = []
    new_cutoff = None
    if law.differentiator is not task.differentiator:
        new_cutoff = law.differentiator.options.gains()["cutoff"]
        remedy = f"paste the differentiator given here, in place of this {task.differentiator.name}"
        warnings.append(f"{step_flaw(steps[0], axis.plant)}: {remedy}")
    cycles = _chattering(options, axis.plant, rate, on_shared_plant=bool(site.points))
    slowest = min((cycle.omega for cycle in cycles.values() if cycle), default=math.inf)
    warnings += _disturbance_warnings(
        name, task, axis.units.of("V/s"), options.gains()["k3"], slowest
    )
    return ChosmDesign(
        designed_axis, ChosmGains(options.L, law, new_cutoff, steps[-1], cycles), warnings
    )


def _chattering(
    options: ChosmOptions, plant: Plant, rate: float, *, on_shared_plant: bool
) -> dict[ChatteringMethod, Chattering | None]:
    gains = options.gains()
    L = options.L or 1.0  # given k1, k2 and k3, any L serves: the formula depends only on the gains
    lambdas = (options.lambdas or PAPER_LAMBDA) if options.L else tuple(gains.values())
    cycles: dict[ChatteringMethod, Chattering | None] = {
        "as_printed": published_chattering(L, lambdas, plant.coil_time_constant, corrected=False),
        "published": published_chattering(L, lambdas, plant.coil_time_constant),
    }
    if not on_shared_plant:  # beside which the axis's mass, damping and coil are only rough
        cycles["plant"] = chattering(partial(plant_response, plant), gains)
        cycles["plant_with_delay"] = chattering(
            partial(plant_response, plant, delay=loop_delay(plant, rate)), gains
        )
    return cycles


def _disturbance_warnings(
    name: str, task: Task, slope_unit: str, k3: float, chattering_omega: float
) -> list[str]:
    warnings = []
    for part in task.disturbance.parts:
        frequencies = part.options.frequencies_by_key()
        if not frequencies:
            continue
        low, high = part.options.swing(math.inf)
        omega = max(frequencies.values())
        slope = omega * (high - low) / 2
        if slope > k3:
            warnings.append(
                f"the disturbance of {name} is too fast for exact rejection: its slope reaches "
                f"{slope:.3g} {slope_unit}, and k3 is {k3:.3g} {slope_unit}. "
                "The error may be large, and the output may saturate: try it with `rtctl sensitivity --simulate`"
            )
        if omega * _SEPARATION > chattering_omega:
            warnings.append(
                f"the disturbance, at {omega:.3g} rad/s, is too close to the chattering at {chattering_omega:.3g} "
                "rad/s for the prediction to hold: keep it ten times slower"
            )
    return warnings
