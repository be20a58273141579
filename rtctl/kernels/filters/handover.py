"""The state in which a system takes over from another, in a live change.

It is the one whose output, if the input stayed as it is, would follow the old system's most closely. So a pole that
both have keeps its part of the output, whatever their orders and coordinates, and a small change has a small effect.
"""

import numpy as np

from rtctl.kernels.filters.realisation import Matrix
from rtctl.kernels.filters.stepping import System

_HORIZON = 10.0  # s
_SOON = 0.1  # s: each decade of time up to this counts alike, and later ones ever less
_INSTANTS = 300


def _held(system: System) -> tuple[Matrix, Matrix]:
    """With the inputs as further states that stay: the matrix of one step, and that of the outputs."""
    n, m, p = system.order, system.inputs, system.outputs
    step = np.eye(n + m)
    step[:n] += np.hstack([system.F[:n, :n], system.G[:m, :n].T])
    return step, np.hstack([system.C[:p, :n], system.D[:p, :m]])


def _future(step: Matrix, outputs: Matrix, steps: Matrix) -> Matrix:
    """By instant, output and state."""
    rows = [outputs]
    for more in np.diff(steps):
        rows.append(rows[-1] @ np.linalg.matrix_power(step, int(more)))
    return np.array(rows)


def hand_over(old: System, new: System) -> None:
    """Fills in `new.from_states` and `new.from_inputs`."""
    if (
        old.stamp == new.stamp
        or not new.order
        or (old.inputs, old.outputs) != (new.inputs, new.outputs)
    ):
        return
    steps = np.floor(np.geomspace(1, 2 + _HORIZON / new.period, _INSTANTS)) - 1
    systems = [_held(system) for system in (old, new)]
    growth = max(
        np.abs(np.linalg.eigvals(step)).max() for step, _ in systems
    )  # an unstable pole must not drown all
    wanted, own = (_future(step / growth, outputs, steps) for step, outputs in systems)
    wanted[:, :, old.order :] -= own[:, :, new.order :]
    # A new integral gain is meant to give a new slope, so the fit may use a ramp as well, where no state gives one.
    ramps = (steps * growth**-steps)[:, None, None] * np.eye(new.outputs)
    weights = (1 + steps * new.period / _SOON)[:, None, None] ** -0.5 / (
        np.abs(own).max(axis=(0, 2))[:, None] + 1e-300
    )
    basis = (weights * np.concatenate([own[:, :, : new.order], ramps], axis=2)).reshape(
        -1, new.order + new.outputs
    )
    sizes = np.linalg.norm(basis, axis=0) + 1e-300
    cost = 1e-4 * np.eye(len(sizes))[new.order :]
    targets = np.vstack(
        [(weights * wanted).reshape(len(basis), -1), np.zeros((len(cost), wanted.shape[2]))]
    )
    fit = (
        np.linalg.lstsq(np.vstack([basis / sizes, cost]), targets, rcond=1e-10)[0] / sizes[:, None]
    )[: new.order]
    new.from_states[: new.order, : old.order], new.from_inputs[: old.inputs, : new.order] = (
        fit[:, : old.order],
        fit[:, old.order :].T,
    )
