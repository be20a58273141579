"""An axis's `filters`, as one system between its controller and its limiter."""

import math
from typing import Any

import numpy as np

from rtctl.contract import FieldError, KernelOptions, Sample, Scratch, Volts, compiled, kernel, sign
from rtctl.contract.kernel import Site
from rtctl.kernels.filters.options import LinearOptions, numbers_of, siso
from rtctl.kernels.filters.realisation import chain
from rtctl.kernels.filters.stepping import System, SystemState, respond
from rtctl.numerics.matrices import product, solve

_STEADY = 1e-4  # 1/s: the gain at so slow a change stands in for the steady one, which an integrator lacks


class Keys(KernelOptions):
    filters: tuple[LinearOptions, ...]

    def gains_at(self, site: Site) -> dict[str, Any]:
        systems = []
        for index, options in enumerate(self.filters):
            try:
                systems.append(siso(options, site.period))
            except FieldError as error:
                raise FieldError(f"{index}.{error.key}", str(error)) from None
        numbers = numbers_of(whole := chain(systems), site.period)
        F, G, C, D = whole.balanced()
        gain = (product(C, solve(_STEADY * site.period * np.eye(len(F)) - F, G)) + D).item()
        return numbers | {"steady_gain": gain or 1.0}


class Gains(System):
    steady_gain: float


class State(SystemState):
    input: Volts  # what the controller gave
    lowest: Scratch
    highest: Scratch
    saturated: Scratch  # 1 at the upper limit, and -1 at the lower one


@compiled
def pass_back_limits(gains: Gains, state: State, sample: Sample) -> None:
    """Before the controller. It has no limit until the filters' output meets one, and then the input that holds it."""
    state.lowest, state.highest = sample.control_min, sample.control_max
    bound = (state.highest if state.saturated > 0.0 else state.lowest) / gains.steady_gain
    sample.control_min = bound if state.saturated * gains.steady_gain < 0.0 else -math.inf
    sample.control_max = bound if state.saturated * gains.steady_gain > 0.0 else math.inf


@kernel(Gains, State, options=Keys)
def step(gains: Gains, state: State, sample: Sample) -> None:
    state.input = state.u[0] = sample.control
    respond(gains, state, state.lowest, state.highest, sample.dt, sample.period)
    sample.control, state.saturated = state.y[0], sign(state.y[0] - state.given)
