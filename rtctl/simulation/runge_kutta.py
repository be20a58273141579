"""Steps a user's shared plant, with as many substeps as its accuracy needs."""

import math
from typing import Any

import numpy as np

from rtctl.contract import compiled, helper
from rtctl.contract.dynamics import Equations, Vector
from rtctl.jit.pointers import call, field_address
from rtctl.jit.record import memory_of
from rtctl.simulation.packing import address_in, packed
from rtctl.simulation.shared_plant import NOT_FINITE, TOO_STIFF, Shared, accept, delayed

MOST_SUBSTEPS = 1024  # tried in one step
_RELATIVE, _ABSOLUTE = (
    1e-6,
    1e-12,
)  # a substep's error: of the largest value that the state has had, and in SI units


def build(head: Shared, line: Vector, equations: Equations) -> Shared:
    head.advance, head.observe, head.function = (
        _advance.entry,
        _start.entry,
        equations.dynamics.step.entry,
    )
    return packed(head, line=line, parameters=memory_of(equations.parameters).view(np.float64))


@compiled
def _start(shared: Shared) -> None:
    _evaluate(shared)


@compiled
def _advance(shared: Shared) -> None:
    older, newer = delayed(shared)
    for inputs, share in ((older, shared.fraction), (newer, 1.0 - shared.fraction)):
        if share > 0.0 and shared.status == 0:
            _integrate(shared, inputs, share * shared.step)


@helper
def _evaluate(shared: Shared) -> None:
    """The user's function at `trial`, into `rate` and `outputs`. What it does not set is 0."""
    for index in range(shared.order):
        shared.rate[index] = 0.0
    result, exception = field_address(shared, "result"), field_address(shared, "exception")
    state, inputs = field_address(shared, "trial"), field_address(shared, "acting")
    rate, outputs = field_address(shared, "rate"), field_address(shared, "outputs")
    status = call(
        shared.function,
        result,
        exception,
        address_in(shared.parameters, 0),
        state,
        inputs,
        rate,
        outputs,
    )
    if status != 0 and shared.index_status == 0:
        shared.index_status = status
        shared.index_word = shared.exception


@helper
def _integrate(shared: Shared, inputs: Any, span: float) -> None:
    """Halves the substep until its error is small, so a stiff plant costs time or fails, and is never just wrong."""
    for index in range(shared.input_count):
        shared.acting[index] = inputs[index]
    _copy(shared.trial, shared.state, shared.order)
    _evaluate(shared)
    _copy(shared.first_rate, shared.rate, shared.order)
    left, error = 1.0, 0.0
    for _ in range(MOST_SUBSTEPS):
        share = min(shared.share, left)
        error = _try_substep(shared, share * span)
        if not error <= 1.0:
            shared.share = share / 2
            continue
        accept(shared)
        _copy(shared.first_rate, shared.rate, shared.order)
        left -= share
        if error < 1 / 32 and share == shared.share:
            shared.share = min(1.0, 2 * share)
        if left == 0.0:
            return
    shared.status = TOO_STIFF if math.isfinite(error) else NOT_FINITE


@helper
def _try_substep(shared: Shared, time: float) -> float:
    """The classical fourth-order rule, into `trial`. Gives its error as a share of what is allowed.

    The rate at the end, in place of the fourth stage's, makes a rule of third order to compare it with.
    """
    order, rate, weighted = shared.order, shared.rate, shared.weighted
    _copy(rate, shared.first_rate, order)
    _copy(weighted, rate, order)
    for reach, weight in ((0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
        for index in range(order):
            shared.trial[index] = shared.state[index] + reach * time * rate[index]
        _evaluate(shared)
        for index in range(order):
            weighted[index] += weight * rate[index]
    _copy(shared.last_rate, rate, order)
    for index in range(order):
        shared.trial[index] = shared.state[index] + time / 6 * weighted[index]
    _evaluate(shared)
    worst = 0.0
    for index in range(order):
        allowed = _ABSOLUTE + _RELATIVE * max(shared.largest[index], abs(shared.trial[index]))
        error = time / 6 * abs(rate[index] - shared.last_rate[index]) / allowed
        if not math.isfinite(error):
            return math.nan
        worst = max(worst, error)
    return worst


@helper
def _copy(target: Any, source: Any, count: int) -> None:
    for index in range(count):
        target[index] = source[index]
