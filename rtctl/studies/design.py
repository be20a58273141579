"""What `rtctl design chosm` reports, and what the other designs share with it."""

import math
from functools import partial
from typing import Any

from rtctl.analysis.design import chattering, loop_delay, published_chattering
from rtctl.analysis.harmonic import plant_response
from rtctl.config.axes import RigAxis
from rtctl.config.ranges import dotted
from rtctl.config.rig import Rig
from rtctl.config.tasks import Task
from rtctl.contract import Plant
from rtctl.contract.units import AxisUnits
from rtctl.errors import InputError
from rtctl.kernels.controllers.chosm import PAPER_LAMBDA, ChosmOptions
from rtctl.studies.trials import Step, StepTrial
from rtctl.views.summary import quantity

_SEPARATION = 10  # harmonic balance treats the disturbance as constant over a period of the chattering


def modelled_axis(rig: Rig, name: str | None) -> RigAxis:
    """The theory needs the axis's own model."""
    axis = rig.axis(name)
    if not axis.plant.modelled:
        which = f"the axis {axis.name}" if axis.name else "its axis"
        mend = "give its plant a mass or an inertia" + (
            ", or use `rtctl sweep` or `rtctl tune`" if rig.modelled else ""
        )
        raise InputError(f"{rig.name}: {which} has no model of its own, which the theory needs: {mend}")
    return axis


def unit_facts(units: AxisUnits) -> dict[str, str]:
    return {"position_unit": units.position, "output_unit": units.output}


def step_warning(step: Step, plant: Plant, mend: str) -> str:
    """Of one that does not settle."""
    unit = plant.units.position
    begun = f"on the model, a step of {quantity(step.size, unit)}"
    if step.trip:
        return f"{begun} trips ({step.trip}): {mend}"
    return f"{begun} does not settle, and leaves {quantity(step.rms_error, unit)} rms after {step.duration:g} s: {mend}"


def _whole_loop(task: Task, trial: StepTrial) -> tuple[dict[str, Any], list[str]]:
    """With the task's differentiator; or, if a step does not settle with that, with the best of some others."""
    plant, own = trial.axis.plant, task.differentiator
    keys = {key: value for key, value in task.resolved().items() if key in ("controller", "filters")}
    # The integral moves by k3 each second, and has the spring and the friction to overcome.
    load = plant.spring * trial.size + plant.breakaway / plant.newtons_per_volt
    duration = min(10 + 3 * load / (task.controller.options.gains()["k3"] or math.inf), 60)
    chosen, warnings = own.resolved(), []
    step = trial.run(keys | {"differentiator": chosen}, duration, own)
    if not step.settles:
        others = [{"type": "lowpass", "cutoff": f"{trial.rate / share:g} Hz"} for share in (50, 25, 10)]
        steps = [(trial.run(keys | {"differentiator": other}, duration), other) for other in others]
        if better := min((each for each in steps if each[0].settles), key=lambda e: e[0].rms_error or 0, default=None):
            warnings.append(
                f"with the differentiator {own.name}, {step_warning(step, plant, 'use the one given here')}"
            )
            step, chosen = better
        else:
            warnings.append(step_warning(step, plant, "try another --L, or search for gains with `rtctl tune`"))
    return {"differentiator": chosen, "filters": keys.get("filters", []), "step": step._asdict()}, warnings


def chosm_report(name: str, task: Task, rig: Rig, axis: RigAxis, rate: float) -> dict[str, Any]:
    """`name` is that of the task's experiment, which need not have been made for this rig."""
    plant = axis.plant
    options, slope = task.controller.options, plant.units.of("V/s")
    if not isinstance(options, ChosmOptions):
        raise InputError(f"{name}: {dotted((*task.key, 'controller'))}: is not chosm: give --L")
    gains = options.gains()
    # Given k1, k2 and k3, any L serves: the formula depends only on the gains.
    L, lambdas = (options.L, options.lambdas or PAPER_LAMBDA) if options.L else (1.0, tuple(gains.values()))
    found = {
        "as_printed": published_chattering(L, lambdas, plant.coil_time_constant, corrected=False),
        "published": published_chattering(L, lambdas, plant.coil_time_constant),
        "plant": chattering(partial(plant_response, plant), gains),
        "plant_with_delay": chattering(partial(plant_response, plant, delay=loop_delay(plant, rate)), gains),
    }
    whole, warnings = _whole_loop(task, StepTrial(axis, rig.driver(rate).converters(axis.name), rate))
    for signal in (part.options for part in task.disturbance.parts):
        if not (frequencies := signal.frequencies_by_key()):
            continue
        low, high = signal.swing(math.inf)
        amplitude, omega = (high - low) / 2, max(frequencies.values())
        if amplitude * omega > gains["k3"]:
            warnings.append(
                f"the disturbance of {name} is too fast for exact rejection: its slope reaches "
                f"{amplitude * omega:.3g} {slope}, and k3 is {gains['k3']:.3g} {slope}. "
                "`rtctl sensitivity` predicts the error that remains"
            )
        slowest = min((each.omega for each in found.values() if each), default=math.inf)
        if omega * _SEPARATION > slowest:
            warnings.append(
                f"the disturbance, at {omega:.3g} rad/s, is too close to the chattering at {slowest:.3g} rad/s "
                "for the prediction to hold: keep it ten times slower"
            )
    predictions = {kind: each._asdict() if each else None for kind, each in found.items()}
    facts = {"L": options.L, **gains, **whole, "chattering": predictions}
    return facts | unit_facts(plant.units) | {"warnings": warnings}
