"""Steps the plant behind several axes: matrices by an exact zero-order hold, a user's function by Runge-Kutta."""

import math
from typing import Annotated, Any

import numpy as np
from scipy.linalg import expm

from rtctl.contract import Record, helper
from rtctl.contract.dynamics import MOST_STATES, Matrices, SharedPlant, Vector
from rtctl.contract.record import Stored, memory_of
from rtctl.realtime.pointers import call, field_address
from rtctl_sim.packing import Part, address_in, numbers_at, packed

NOT_FINITE, TOO_STIFF = -33, -34  # as the status of a read
MOST_SUBSTEPS = 1024  # tried in one step
_RELATIVE, _ABSOLUTE = 1e-6, 1e-12  # a substep's error: of the largest value that the state has had, and in SI units

_Vector = Annotated[Any, Stored(length=MOST_STATES)]


class Shared(Record):
    order: int
    input_count: int
    input_gain: float
    step: float  # s
    fraction: float  # of a step, by which the delay exceeds whole steps
    steps: int
    status: int
    initial: _Vector
    state: _Vector
    commands: _Vector  # the inputs, before the delay
    acting: _Vector  # and after it
    outputs: _Vector
    trial: _Vector
    line: Part  # the delay line, a row a step
    # Of a linear plant.
    transition: Part  # a row a state: the weights of the states, the newer inputs and the older inputs
    observation: Part  # a row an output: those of the states and the inputs
    # Of a user's.
    function: int
    parameters: Part
    result: int
    exception: int
    share: float  # of a span that a substep takes: a power of two
    largest: _Vector
    rate: _Vector  # at `trial`
    first_rate: _Vector  # at `state`
    last_rate: _Vector
    weighted: _Vector


def build(plant: SharedPlant, step: float, delay: float) -> Shared:
    """It advances by `step` seconds, with `delay` in steps. `restart` must follow."""
    whole, fraction = divmod(delay, 1)
    initial, equations, inputs = plant.initial, plant.equations, len(plant.inputs)
    head = Shared(order=len(initial), input_count=inputs, input_gain=plant.input_gain, step=step, fraction=fraction)
    head.initial[: len(initial)] = initial
    line = np.zeros((int(whole) + 2, inputs))
    if isinstance(equations, Matrices):
        observation = np.hstack([equations.C, equations.D])
        return packed(head, line=line, transition=_held(equations, step, fraction), observation=observation)
    head.function = equations.dynamics.step.entry
    return packed(head, line=line, parameters=memory_of(equations.parameters).view(np.float64))


def over_time(matrices: Matrices, time: float) -> tuple[Vector, Vector]:
    """How the state, `time` later, depends on the state now and on inputs that are held."""
    order, inputs = matrices.B.shape
    with np.errstate(all="ignore"):  # a plant that overflows ends in a trip
        whole = expm(np.block([[matrices.A, matrices.B], [np.zeros((inputs, order + inputs))]]) * time)
    return whole[:order, :order], whole[:order, order:]


def _held(matrices: Matrices, step: float, fraction: float) -> Vector:
    states, inputs = over_time(matrices, step)
    newer = over_time(matrices, step * (1 - fraction))[1] if fraction else inputs
    with np.errstate(all="ignore"):
        return np.hstack([states, newer, inputs - newer])


@helper
def restart(shared: Shared) -> None:
    """Puts it into its initial state, unpowered."""
    for index in range(shared.input_count):
        shared.commands[index] = 0.0
    take_over(shared, shared.initial)


@helper
def take_over(shared: Shared, state: Any) -> None:
    """In that state, and as if its commands had always been what they are."""
    shared.status, shared.share = 0, 1.0
    for index in range(shared.order):
        shared.state[index] = shared.trial[index] = state[index]
        shared.largest[index] = abs(state[index])
    for index in range(shared.input_count):
        shared.acting[index] = shared.input_gain * shared.commands[index]
        for row in range(shared.line.count):
            _line(shared, row)[index] = shared.acting[index]
    if shared.function:
        _evaluate(shared)
    else:
        _observe(shared)


@helper
def advance(shared: Shared) -> None:
    """One step, with the commands entering the delay line. A plant that has failed stands still."""
    if shared.status:
        return
    entering = _line(shared, shared.steps)
    older, newer = _line(shared, shared.steps + 1), _line(shared, shared.steps + 2)
    for index in range(shared.input_count):
        entering[index] = shared.input_gain * shared.commands[index]
    shared.steps += 1
    if not shared.function:
        _hold(shared, newer, older)
        return
    if shared.fraction > 0.0:
        _integrate(shared, older, shared.fraction * shared.step)
    _integrate(shared, newer, (1.0 - shared.fraction) * shared.step)


@helper
def _line(shared: Shared, step: int) -> Any:
    return numbers_at(address_in(shared.line, step % shared.line.count))


@helper
def _dot(weights: Any, first: int, values: Any, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += weights[first + index] * values[index]
    return total


@helper
def _hold(shared: Shared, newer: Any, older: Any) -> None:
    order, inputs = shared.order, shared.input_count
    for index in range(order):
        row = numbers_at(address_in(shared.transition, index))
        driven = _dot(row, order, newer, inputs) + _dot(row, order + inputs, older, inputs)
        shared.trial[index] = _dot(row, 0, shared.state, order) + driven
    for index in range(inputs):
        shared.acting[index] = newer[index]
    _accept(shared)
    _observe(shared)


@helper
def _observe(shared: Shared) -> None:
    for index in range(shared.observation.count):
        row = numbers_at(address_in(shared.observation, index))
        direct = _dot(row, shared.order, shared.acting, shared.input_count)
        shared.outputs[index] = _dot(row, 0, shared.state, shared.order) + direct


@helper
def _accept(shared: Shared) -> None:
    for index in range(shared.order):
        value = shared.trial[index]
        shared.state[index] = 0.0 if abs(value) < 1e-200 else value  # subnormal numbers are slow
        shared.largest[index] = max(shared.largest[index], abs(value))
        if not math.isfinite(value):
            shared.status = NOT_FINITE


@helper
def _evaluate(shared: Shared) -> None:
    """The user's function at `trial`, into `rate` and `outputs`. What it does not set is 0."""
    for index in range(shared.order):
        shared.rate[index] = 0.0
    result, exception = field_address(shared, "result"), field_address(shared, "exception")
    state, inputs = field_address(shared, "trial"), field_address(shared, "acting")
    rate, outputs = field_address(shared, "rate"), field_address(shared, "outputs")
    call(shared.function, result, exception, address_in(shared.parameters, 0), state, inputs, rate, outputs)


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
        _accept(shared)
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
