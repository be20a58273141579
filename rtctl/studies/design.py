"""What `rtctl design` reports."""

import math
from functools import partial
from typing import Any

from rtctl.analysis.design import chattering, design_pid, loop_delay, margins, published_chattering
from rtctl.analysis.harmonic import plant_response
from rtctl.config.experiment import Experiment
from rtctl.contract import Plant
from rtctl.errors import InputError
from rtctl.kernels.controllers.chosm import PAPER_LAMBDA, ChosmOptions

_SEPARATION = 10  # harmonic balance treats the disturbance as constant over a period of the chattering


def pid_report(plant: Plant, rate: float, smax: float, phase_margin: float) -> dict[str, Any]:
    gains = design_pid(plant, smax, phase_margin)
    true = margins(plant, gains, loop_delay(plant, rate))
    warnings = []
    if true.phase_margin <= 0:
        warnings.append("this loop is UNSTABLE with the coil's lag and the delay: raise --smax")
    elif true.phase_margin < phase_margin - 10:
        warnings.append(f"coil lag and delay leave only {true.phase_margin:.0f}° of phase margin: raise --smax")
    return gains | true._asdict() | {"warnings": warnings}


def chosm_report(experiment: Experiment) -> dict[str, Any]:
    plant, rate, options = experiment.rig.plant, experiment.rate, experiment.controller.options
    if not isinstance(options, ChosmOptions):
        raise InputError(f"{experiment.name}: controller: is not chosm: give --L")
    gains = options.gains()
    # Given k1, k2 and k3, any L serves: the formula depends only on the gains.
    L, lambdas = (options.L, options.lambdas or PAPER_LAMBDA) if options.L else (1.0, tuple(gains.values()))
    found = {
        "as_printed": published_chattering(L, lambdas, plant.coil_time_constant, corrected=False),
        "published": published_chattering(L, lambdas, plant.coil_time_constant),
        "plant": chattering(partial(plant_response, plant), gains),
        "plant_with_delay": chattering(partial(plant_response, plant, delay=loop_delay(plant, rate)), gains),
    }
    warnings = []
    if frequencies := experiment.disturbance.options.frequencies_by_key():
        low, high = experiment.disturbance.options.extent()
        amplitude, omega = (high - low) / 2, max(frequencies.values())
        if amplitude * omega > gains["k3"]:
            warnings.append(
                f"the disturbance of {experiment.name} is too fast for exact rejection: its slope reaches "
                f"{amplitude * omega:.3g} V/s, and k3 is {gains['k3']:.3g} V/s. "
                "`rtctl sensitivity` predicts the error that remains"
            )
        slowest = min((each.omega for each in found.values() if each), default=math.inf)
        if omega * _SEPARATION > slowest:
            warnings.append(
                f"the disturbance, at {omega:.3g} rad/s, is too close to the chattering at {slowest:.3g} rad/s "
                "for the prediction to hold: keep it ten times slower"
            )
    predictions = {name: each._asdict() if each else None for name, each in found.items()}
    return {"L": options.L, **gains, "chattering": predictions, "warnings": warnings}
