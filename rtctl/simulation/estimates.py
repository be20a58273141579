"""What the guards and the rehearsal need to know of a simulated plant, worked out from its equations."""

import math
from collections.abc import Mapping

import numpy as np
import scipy  # which loads `linalg` on first use

from rtctl.contract.dynamics import SharedPlant, Vector
from rtctl.numerics.matrices import product
from rtctl.simulation.blueprint import Axis
from rtctl.simulation.linear_plant import over_time
from rtctl.simulation.rig import NONE

_PROMPTLY = 0.01  # s


def dead_band(axis: Axis, shared: SharedPlant | None) -> float:
    """Enough to break loose from friction in either direction, and to cross one step of the sensor promptly."""
    options, plant, (lowest, highest) = axis.setup.options, axis.plant, axis.setup.output_limits
    step: float = options.sensor_resolution
    if options.noise > 0.5 * step + 1e-12:
        return 0.0
    margin = (
        0.25 if plant.amplifier == "voltage" else (highest - lowest) / 80
    )  # the same share as of ±10 V
    if shared is not None and axis.plant_output != NONE:
        travel = _travel(axis, shared)
        return (
            margin + float(options.output_resolution) + (step / travel if travel > 0 else math.inf)
        )
    sticking = 2 * plant.breakaway / plant.newtons_per_volt
    # Damping holds back a light carriage, and inertia a heavy one, which is given twice the time.
    crossing = max(
        step / plant.K / _PROMPTLY, step * plant.mass / plant.newtons_per_volt / (2 * _PROMPTLY**2)
    )
    return margin + sticking + float(options.output_resolution) + crossing + step * plant.spring


def _travel(axis: Axis, shared: SharedPlant) -> float:
    """How far one unit of its output promptly moves an axis of the shared plant, from the initial state."""
    if axis.plant_input == NONE:
        return 0.0
    with np.errstate(all="ignore"):
        matrices = shared.equations.linearised(shared.initial, np.zeros(len(shared.inputs)))
        response = product(matrices.C, over_time(matrices, _PROMPTLY)[1]) + matrices.D
        return abs(shared.input_gain * float(response[axis.plant_output, axis.plant_input]))


def calmest_state(
    shared: SharedPlant, commands: Vector, known: Mapping[int, tuple[float, float]]
) -> Vector:
    """The state with the least second derivative, of those in which the `known` outputs have these values and rates.

    A live rig shows only its axes, so the rest of its state must be guessed: modes at rest, a pendulum in balance.
    """
    state, inputs, equations = shared.initial, shared.input_gain * commands, shared.equations
    rows, (values, rates) = list(known), np.transpose(list(known.values()))
    with np.errstate(all="ignore"):
        for _ in range(8):  # steps of Gauss and Newton
            (rate, outputs), (a, _, c, _) = (
                equations.evaluate(state, inputs),
                equations.linearised(state, inputs),
            )
            if not all(np.isfinite(part).all() for part in (rate, outputs, a @ a, c)):
                break
            seen = np.vstack([c[rows], c[rows] @ a])
            change = np.linalg.lstsq(seen, np.r_[values - outputs[rows], rates - c[rows] @ rate])[0]
            unseen = scipy.linalg.null_space(seen)
            state = (
                state
                + change
                - unseen @ np.linalg.lstsq(a @ a @ unseen, a @ (rate + a @ change), rcond=1e-10)[0]
            )
    return state
