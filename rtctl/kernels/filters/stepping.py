"""One step of a linear system, with anti-windup: y = C x + D u, then x += F x + G u.

F is A - I, which keeps its digits where poles are slow beside the rate.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Array, Record, Scratch, clamp, helper
from rtctl.contract.arithmetic import filled_in, slots

MOST_ORDER, MOST_INPUTS, MOST_OUTPUTS = 64, 16, 8
_MOST_SUBSTEPS = 50

_Numbers = NDArray[np.float64]
_PerState = Annotated[_Numbers, Array(MOST_ORDER)]
PerInput = Annotated[_Numbers, Array(MOST_INPUTS)]
PerOutput = Annotated[_Numbers, Array(MOST_OUTPUTS)]
_FromInputs = Annotated[_Numbers, Array(MOST_INPUTS, MOST_ORDER)]  # a row for each input


class System(Record):
    order: int
    inputs: int
    outputs: int
    period: float
    stamp: float  # differs between systems, and is never 0
    F: Annotated[_Numbers, Array(MOST_ORDER, MOST_ORDER)]
    G: _FromInputs
    C: Annotated[_Numbers, Array(MOST_OUTPUTS, MOST_ORDER)]
    D: Annotated[_Numbers, Array(MOST_OUTPUTS, MOST_INPUTS)]
    # While the first output is beyond a limit.
    fast_G: _FromInputs  # G without the part that feeds the slow poles
    lean: PerInput  # which way each input moves the output through those
    lasting_C: _PerState  # the part of the output that never decays
    pull: _PerState  # brings that part back to the limit
    # Its state after a live change, from that of the system before it.
    from_states: Annotated[_Numbers, Array(MOST_ORDER, MOST_ORDER)]
    from_inputs: _FromInputs


class SystemState(Record):
    stamp: Scratch
    given: Scratch  # the first output, within its limits
    u: PerInput
    previous: PerInput
    acting: PerInput
    y: PerOutput
    x: _PerState
    change: _PerState


@helper
def _output(system: System, memory: SystemState, row: int) -> float:
    total = 0.0
    for k in range(system.order):
        total += system.C[row, k] * memory.x[k]
    for j in range(system.inputs):
        total += system.D[row, j] * memory.acting[j]
    return total


@helper
def _against_windup(
    system: System, memory: SystemState, excess: float, lowest: float, highest: float
) -> tuple[bool, float]:
    """Whether the slow poles must go without input, as a PID's integral does; and how far to pull the lasting part."""
    push = lasting = 0.0
    for j in range(system.inputs):
        push += system.lean[j] * memory.acting[j]
    for k in range(system.order):
        lasting += system.lasting_C[k] * memory.x[k]
    beyond = lasting - clamp(lasting, lowest, highest)
    return push * excess > 0.0, clamp(beyond, min(excess, 0.0), max(excess, 0.0))


@helper
def _step(system: System, memory: SystemState, lowest: float, highest: float) -> None:
    for row in range(system.outputs):
        memory.y[row] = _output(system, memory, row)
    memory.given = clamp(memory.y[0], lowest, highest)
    excess = memory.y[0] - memory.given
    starved, back = (
        _against_windup(system, memory, excess, lowest, highest) if excess else (False, 0.0)
    )
    for i in range(system.order):
        change = -system.pull[i] * back
        for k in range(system.order):
            change += system.F[i, k] * memory.x[k]
        for j in range(system.inputs):
            change += (system.fast_G[j, i] if starved else system.G[j, i]) * memory.acting[j]
        memory.change[i] = change
    for i in range(system.order):
        x = memory.x[i] + memory.change[i]
        memory.x[i] = 0.0 if abs(x) < 1e-200 else x  # subnormal numbers are slow


@helper
def _take_over(system: System, memory: SystemState) -> None:
    for i in range(system.order):
        x = 0.0
        for k in range(MOST_ORDER):
            x += system.from_states[i, k] * memory.x[k]
        for j in range(system.inputs):
            x += system.from_inputs[j, i] * memory.acting[j]
        memory.change[i] = x
    for i in range(MOST_ORDER):
        memory.x[i] = memory.change[i] if i < system.order else 0.0


@helper
def respond(
    system: System, memory: SystemState, lowest: float, highest: float, dt: float, period: float
) -> None:
    """From `memory.u` to `memory.y`, which is not clamped. Missed samples are filled in along a straight line."""
    if memory.stamp != system.stamp:
        if memory.stamp:
            _take_over(system, memory)
        memory.stamp = system.stamp
    steps = max(1, slots(dt, period, _MOST_SUBSTEPS))
    for left in range(steps - 1, -1, -1):
        for j in range(system.inputs):
            memory.acting[j] = filled_in(memory.u[j], memory.previous[j], left, steps)
        _step(system, memory, lowest, highest)
    for j in range(system.inputs):
        memory.previous[j] = memory.u[j]
