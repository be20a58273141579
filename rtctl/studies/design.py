"""What `rtctl design` reports."""

import math
from functools import partial
from typing import Any

from rtctl.analysis.design import chattering, design_pid, loop_delay, margins, published_chattering
from rtctl.analysis.harmonic import plant_response
from rtctl.config.axes import RigAxis
from rtctl.config.ranges import dotted
from rtctl.config.rig import Rig
from rtctl.config.tasks import Task
from rtctl.contract import Plant
from rtctl.contract.units import AxisUnits
from rtctl.errors import InputError
from rtctl.kernels.controllers.chosm import PAPER_LAMBDA, ChosmOptions

_SEPARATION = 10  # harmonic balance treats the disturbance as constant over a period of the chattering


def modelled_axis(rig: Rig, name: str | None) -> RigAxis:
    """The theory is that of one mass with damping."""
    axis = rig.axis(name)
    if not axis.plant.modelled:
        which = f"the axis {axis.name}" if axis.name else "its axis"
        mend = "give its plant a mass or an inertia" + (
            ", or use `rtctl sweep` or `rtctl tune`" if rig.modelled else ""
        )
        raise InputError(f"{rig.name}: {which} has no model of its own, which the theory needs: {mend}")
    return axis


def left_out(plant: Plant) -> list[str]:
    """A warning, if the model has more than the theory does."""
    parts = {"spring": plant.stiffness, "modes": plant.modes, "friction": plant.breakaway}
    if not (names := [name for name, has in parts.items() if has]):
        return []
    listed = " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
    return [f"the theory leaves out the model's {listed}, so its figures may be far off: try them with `rtctl check`"]


def unit_facts(units: AxisUnits) -> dict[str, str]:
    return {"position_unit": units.position, "output_unit": units.output}


def pid_report(plant: Plant, rate: float, smax: float, phase_margin: float) -> dict[str, Any]:
    if not plant.damping:
        mend = "give the axis's real damping, or search for gains with `rtctl tune`"
        raise InputError(f"plant.damping: is 0, and the paper's rule cancels the pole that damping gives: {mend}")
    gains = design_pid(plant, smax, phase_margin)
    true = margins(plant, gains, loop_delay(plant, rate))
    warnings = left_out(plant)
    if true.phase_margin <= 0:
        warnings.append("this loop is UNSTABLE with the coil's lag and the delay: raise --smax")
    elif true.phase_margin < phase_margin - 10:
        warnings.append(f"coil lag and delay leave only {true.phase_margin:.0f}° of phase margin: raise --smax")
    return gains | true._asdict() | unit_facts(plant.units) | {"warnings": warnings}


def chosm_report(name: str, task: Task, plant: Plant, rate: float) -> dict[str, Any]:
    """`name` is that of the task's experiment."""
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
    warnings = left_out(plant)
    if task.filters:
        warnings.append(f"these figures leave out the filters of {name}: `rtctl run --fast` has them")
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
    return {"L": options.L, **gains, "chattering": predictions, **unit_facts(plant.units), "warnings": warnings}
