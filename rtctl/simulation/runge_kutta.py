"""Integrates a user's shared plant by the classical Runge-Kutta rule, with adaptive substeps.

    k₁ = f(x)    k₂ = f(x + h k₁/2)    k₃ = f(x + h k₂/2)    k₄ = f(x + h k₃)
    x(t + h) = x + h (k₁ + 2 k₂ + 2 k₃ + k₄)/6

With k₅ = f(x(t + h)) in place of k₄, the rule is of third order. The difference, h (k₅ - k₄)/6,
estimates the error. A substep is halved until that is small, so a stiff plant costs time or fails,
and never gives a wrong result in silence.
"""

import math

import numpy as np

from rtctl.contract import compiled, helper
from rtctl.contract.dynamics import Equations
from rtctl.jit.pointers import call, field_address
from rtctl.jit.record import memory_of
from rtctl.numerics.arrays import Values
from rtctl.simulation.packing import FloatArray, address_in, pack
from rtctl.simulation.shared_plant import (
    NOT_FINITE,
    TOO_STIFF,
    SharedPlantState,
    accept_trial,
    delayed_inputs,
)

MAX_SUBSTEPS = 1024  # tried in one step: bounds a tick's work
_RELATIVE_TOLERANCE = 1e-6  # of the largest magnitude that a state has had, for one substep
_ABSOLUTE_TOLERANCE = 1e-12  # in SI units
_DOUBLING_ERROR = 1 / 32  # twice the substep has 16 times the error, which leaves a margin of 2
_STAGES = ((0.5, 2.0), (0.5, 2.0), (1.0, 1.0))  # k₂ to k₄: the fraction of h, and the weight


def build(head: SharedPlantState, delay_line: Values, equations: Equations) -> SharedPlantState:
    """Completes `head` with this integrator, the user's function and its parameters."""
    head.advance_address = _advance.entry
    head.observe_address = _observe.entry
    head.dynamics_address = equations.dynamics.step.entry
    parameters = memory_of(equations.parameters).view(np.float64)
    return pack(head, delay_line=delay_line, parameters=parameters)


@compiled
def _observe(plant: SharedPlantState) -> None:
    _evaluate_dynamics(plant)


@compiled
def _advance(plant: SharedPlantState) -> None:
    older, newer = delayed_inputs(plant)
    for inputs, fraction in ((older, plant.delay_fraction), (newer, 1.0 - plant.delay_fraction)):
        if fraction > 0.0 and plant.status == 0:
            _integrate(plant, inputs, fraction * plant.step)


@helper
def _evaluate_dynamics(plant: SharedPlantState) -> None:
    """Calls the user's function at `trial`, to set `rate` and `outputs`. An unset rate is 0."""
    for index in range(plant.order):
        plant.rate[index] = 0.0
    status = call(
        plant.dynamics_address,
        field_address(plant, "result"),
        field_address(plant, "exception"),
        address_in(plant.parameters, 0),
        field_address(plant, "trial"),
        field_address(plant, "inputs"),
        field_address(plant, "rate"),
        field_address(plant, "outputs"),
    )
    if status != 0 and plant.index_status == 0:
        plant.index_status = status
        plant.index_word = plant.exception


@helper
def _integrate(plant: SharedPlantState, inputs: FloatArray, span: float) -> None:
    """Advances by `span` seconds with constant inputs, or sets the status if it cannot."""
    for index in range(plant.input_count):
        plant.inputs[index] = inputs[index]
    _copy(plant.trial, plant.state, plant.order)
    _evaluate_dynamics(plant)
    _copy(plant.first_stage, plant.rate, plant.order)
    remaining = 1.0  # of the span
    error = 0.0
    for _ in range(MAX_SUBSTEPS):
        fraction = min(plant.substep_fraction, remaining)
        error = _try_substep(plant, fraction * span)
        if not error <= 1.0:  # NaN too
            plant.substep_fraction = fraction / 2
            continue
        accept_trial(plant)
        _copy(plant.first_stage, plant.rate, plant.order)
        remaining -= fraction
        if error < _DOUBLING_ERROR and fraction == plant.substep_fraction:
            plant.substep_fraction = min(1.0, 2 * fraction)
        if remaining == 0.0:
            return
    plant.status = TOO_STIFF if math.isfinite(error) else NOT_FINITE


@helper
def _try_substep(plant: SharedPlantState, h: float) -> float:
    """Puts the state after `h` seconds into `trial`. Returns its error over the tolerance."""
    order = plant.order
    rate = plant.rate
    stage_sum = plant.stage_sum
    _copy(rate, plant.first_stage, order)
    _copy(stage_sum, rate, order)
    for fraction, weight in _STAGES:
        for index in range(order):
            plant.trial[index] = plant.state[index] + fraction * h * rate[index]
        _evaluate_dynamics(plant)
        for index in range(order):
            stage_sum[index] += weight * rate[index]
    _copy(plant.last_stage, rate, order)
    for index in range(order):
        plant.trial[index] = plant.state[index] + h / 6 * stage_sum[index]
    _evaluate_dynamics(plant)

    largest_error = 0.0
    for index in range(order):
        scale = max(plant.peak_state[index], abs(plant.trial[index]))
        tolerance = _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * scale
        error = h / 6 * abs(rate[index] - plant.last_stage[index]) / tolerance
        if not math.isfinite(error):
            return math.nan
        largest_error = max(largest_error, error)
    return largest_error


@helper
def _copy(target: Values, source: Values, count: int) -> None:
    for index in range(count):
        target[index] = source[index]
