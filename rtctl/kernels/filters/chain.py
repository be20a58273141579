"""The kernel that runs an axis's `filters` in series, between its controller and its limiter."""

import math

import numpy as np

from rtctl.contract import FieldError, KernelOptions, Sample, Scratch, Volts, compiled, kernel, sign
from rtctl.contract.kernel import Site
from rtctl.kernels.filters.options import LinearOptions, discretise_siso, system_fields
from rtctl.kernels.filters.realisation import connect_in_series
from rtctl.kernels.filters.stepping import System, SystemState, step_system
from rtctl.numerics.matrices import product, solve

# In 1/s. The gain at this small real s stands in for the DC gain, which an integrator lacks.
_NEAR_DC = 1e-4


class FilterChainOptions(KernelOptions):
    """The filters, in the order in which the controller's output passes them."""

    filters: tuple[LinearOptions, ...]

    def gains_at(self, site: Site) -> dict[str, object]:
        systems = []
        for index, options in enumerate(self.filters):
            try:
                systems.append(discretise_siso(options, site.period))
            except FieldError as error:
                raise FieldError(f"{index}.{error.key}", str(error)) from None
        series = connect_in_series(systems)
        fields = system_fields(series, site.period)
        F, G, C, D = series.balanced()
        steady_state = solve(_NEAR_DC * site.period * np.eye(len(F)) - F, G)
        steady_gain = (product(C, steady_state) + D).item()
        return {**fields, "steady_gain": steady_gain or 1.0}


class Gains(System):
    steady_gain: float  # never 0


class State(SystemState):
    input: Volts  # what the controller gave
    lowest: Scratch  # the limits of the filters' output
    highest: Scratch
    saturated: Scratch  # 1 at the upper limit, -1 at the lower one, and else 0


@compiled
def pass_back_limits(gains: Gains, state: State, sample: Sample) -> None:
    """Runs before the controller, and refers the output's limits back through the filters.

    The controller has no limit until the filters' output saturates. Its limit is then the steady
    input that holds the output there, so that its own anti-windup acts.
    """
    state.lowest = sample.control_min
    state.highest = sample.control_max
    output_limit = state.highest if state.saturated > 0.0 else state.lowest
    input_limit = output_limit / gains.steady_gain
    side = state.saturated * gains.steady_gain  # a negative gain swaps the sides
    sample.control_min = input_limit if side < 0.0 else -math.inf
    sample.control_max = input_limit if side > 0.0 else math.inf


@kernel(Gains, State, options=FilterChainOptions)
def step(gains: Gains, state: State, sample: Sample) -> None:
    state.input = sample.control
    state.u[0] = sample.control
    step_system(gains, state, state.lowest, state.highest, sample.dt, sample.period)
    sample.control = state.y[0]
    state.saturated = sign(state.y[0] - state.given)
