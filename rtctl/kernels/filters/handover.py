"""Bumpless transfer: the state in which a linear system takes over from another, in a live change.

The new state is the one whose output, if the input stayed as it is, would follow the old system's
most closely. So a pole that both have keeps its part of the output, whatever their orders and
coordinates, and a small change has a small effect.

That state is linear in the old state and the input. `hand_over` finds the two matrices by weighted
least squares, outside the tick, and `stepping` applies them at the tick of the change.
"""

from typing import NamedTuple

import numpy as np

from rtctl.kernels.filters.stepping import System
from rtctl.numerics.arrays import Values

_HORIZON = 10.0  # s over which the outputs are compared (empirical)
_INSTANTS = 300  # at which they are compared, spaced evenly on a log scale
_NEAR_FUTURE = 0.1  # s: each decade of time up to this counts alike, and later ones ever less
_RAMP_PENALTY = 1e-4  # makes the fit prefer a state to a ramp (empirical)
_RANK_TOLERANCE = 1e-10  # of the largest singular value
_TINY = 1e-300  # keeps a divisor from being 0


class _HeldSystem(NamedTuple):
    """A system whose inputs are further states, which stay constant."""

    transition: Values
    observation: Values


def hand_over(old: System, new: System) -> None:
    """Fills in `new.from_states` and `new.from_inputs`.

    They stay zero if nothing changed, `new` has no state, or the inputs or outputs differ in count.
    """
    same_ports = old.inputs == new.inputs and old.outputs == new.outputs
    if old.stamp == new.stamp or not new.order or not same_ports:
        return
    steps = np.floor(np.geomspace(1, 2 + _HORIZON / new.period, _INSTANTS)) - 1
    old_system = _hold_inputs(old)
    new_system = _hold_inputs(new)
    # The growth of an unstable pole is divided out, or its latest instants would drown all others.
    growth = max(_spectral_radius(old_system), _spectral_radius(new_system))
    new_response = _free_response(new_system, growth, steps)
    # The new states must give the old output, less what the inputs give through the new system.
    target = _free_response(old_system, growth, steps)
    target[:, :, old.order :] -= new_response[:, :, new.order :]

    # A new integral gain is meant to give a new slope, so the fit may also use a ramp.
    ramps = (steps * growth**-steps)[:, None, None] * np.eye(new.outputs)
    regressors = np.concatenate([new_response[:, :, : new.order], ramps], axis=2)
    time_weights = (1 + steps * new.period / _NEAR_FUTURE)[:, None, None] ** -0.5
    output_sizes = np.abs(new_response).max(axis=(0, 2))[:, None] + _TINY
    weights = time_weights / output_sizes

    mapping = _fit_states(weights * regressors, weights * target, new.order)
    new.from_states[: new.order, : old.order] = mapping[:, : old.order]
    new.from_inputs[: old.inputs, : new.order] = mapping[:, old.order :].T


def _hold_inputs(system: System) -> _HeldSystem:
    order = system.order
    inputs = system.inputs
    outputs = system.outputs
    transition = np.eye(order + inputs)
    transition[:order] += np.hstack([system.F[:order, :order], system.G[:inputs, :order].T])
    observation = np.hstack([system.C[:outputs, :order], system.D[:outputs, :inputs]])
    return _HeldSystem(transition, observation)


def _spectral_radius(system: _HeldSystem) -> float:
    return float(np.abs(np.linalg.eigvals(system.transition)).max())


def _free_response(system: _HeldSystem, growth: float, steps: Values) -> Values:
    """Returns C (A/growth)^k for each k in `steps`, with shape (instants, outputs, states)."""
    transition = system.transition / growth
    responses = [system.observation]
    for gap in np.diff(steps):
        responses.append(responses[-1] @ np.linalg.matrix_power(transition, int(gap)))
    return np.array(responses)


def _fit_states(regressors: Values, target: Values, order: int) -> Values:
    """Solves the least squares, and returns the coefficients of the first `order` regressors.

    Both arrays have shape (instants, outputs, columns). The further regressors are penalised.
    """
    design = regressors.reshape(-1, regressors.shape[2])
    column_norms = np.linalg.norm(design, axis=0) + _TINY
    penalty = _RAMP_PENALTY * np.eye(len(column_norms))[order:]
    left_side = np.vstack([design / column_norms, penalty])
    no_ramps = np.zeros((len(penalty), target.shape[2]))
    right_side = np.vstack([target.reshape(len(design), -1), no_ramps])
    solution = np.linalg.lstsq(left_side, right_side, rcond=_RANK_TOLERANCE)[0]
    return np.asarray(solution / column_norms[:, None])[:order]
