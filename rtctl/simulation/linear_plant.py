"""Steps a linear shared plant exactly."""

from typing import Any

import numpy as np

from rtctl.contract import compiled, helper
from rtctl.contract.dynamics import Matrices, Vector
from rtctl.numerics.matrices import expm
from rtctl.simulation.packing import address_in, numbers_at, packed
from rtctl.simulation.shared_plant import Shared, accept, delayed


def build(head: Shared, line: Vector, matrices: Matrices) -> Shared:
    states, inputs = over_time(matrices, head.step)
    newer = over_time(matrices, head.step * (1 - head.fraction))[1] if head.fraction else inputs
    with np.errstate(all="ignore"):
        transition = np.hstack([states, newer, inputs - newer])
    head.advance, head.observe = _advance.entry, _start.entry
    return packed(
        head, line=line, transition=transition, observation=np.hstack([matrices.C, matrices.D])
    )


def over_time(matrices: Matrices, time: float) -> tuple[Vector, Vector]:
    """How the state, `time` later, depends on the state now and on inputs that are held."""
    order, inputs = matrices.B.shape
    with np.errstate(all="ignore"):  # a plant that overflows ends in a trip
        whole = expm(
            np.block([[matrices.A, matrices.B], [np.zeros((inputs, order + inputs))]]) * time
        )
    return whole[:order, :order], whole[:order, order:]


@helper
def _dot(weights: Any, first: int, values: Any, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += weights[first + index] * values[index]
    return total


@helper
def _observe(shared: Shared) -> None:
    for index in range(shared.observation.count):
        row = numbers_at(address_in(shared.observation, index))
        direct = _dot(row, shared.order, shared.acting, shared.input_count)
        shared.outputs[index] = _dot(row, 0, shared.state, shared.order) + direct


@compiled
def _start(shared: Shared) -> None:
    _observe(shared)


@compiled
def _advance(shared: Shared) -> None:
    older, newer = delayed(shared)
    order, inputs = shared.order, shared.input_count
    for index in range(order):
        row = numbers_at(address_in(shared.transition, index))
        driven = _dot(row, order, newer, inputs) + _dot(row, order + inputs, older, inputs)
        shared.trial[index] = _dot(row, 0, shared.state, order) + driven
    for index in range(inputs):
        shared.acting[index] = newer[index]
    accept(shared)
    _observe(shared)
