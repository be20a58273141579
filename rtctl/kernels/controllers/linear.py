"""A transfer function or a state-space system as the controller.

Its input is reference - position, as in a textbook. That is the negative of `sample.error`.
"""

from dataclasses import replace

from rtctl.contract import Sample, kernel
from rtctl.kernels.filters.general import StateSpace, TransferFunction
from rtctl.kernels.filters.stepping import System, SystemState, step_system


@kernel(System, SystemState, options=TransferFunction)
def transfer_function(system: System, state: SystemState, sample: Sample) -> None:
    state.u[0] = -sample.error
    step_system(system, state, sample.control_min, sample.control_max, sample.dt, sample.period)
    sample.control = state.y[0]


state_space = replace(transfer_function, options=StateSpace)
