"""A user's block and controller, with arrays and tables. The log `format_2.h5` ran the block: never edit it."""

from typing import Annotated

from rtctl.contract import Array, Input, Nothing, Output, Ports, Record, Table, Unit, block, cell, kernel, look_up


class Gains(Record):
    A: Annotated[float, Array(2, 2)]
    curve: Table
    scale: float = 1.0


class State(Record):
    x: Annotated[float, Array(2)]
    steps: float


class Wires(Ports):
    u: Annotated[Input, Array(2)]
    where: Annotated[Input, Unit("m")]
    bias: Input = 0.25
    first_state: Output
    shaped: Annotated[Output, Unit("V")]


@block(Gains, State, Wires)
def Law(gains, state, ports):
    ports.first_state = state.x[0]
    ports.shaped = gains.scale * look_up(gains.curve, ports.where, 1) + ports.bias
    a = gains.A[0, 0] * state.x[0] + gains.A[0, 1] * state.x[1] + ports.u[0]
    state.x[1] = gains.A[1, 0] * state.x[0] + gains.A[1, 1] * state.x[1] + ports.u[1]
    state.x[0] = a
    state.steps += 1.0


class Learnt(Record):
    K: Annotated[float, Array(2)]
    push: Table


@kernel(Learnt, Nothing)
def Repeat(gains, state, sample):
    feedback = gains.K[0] * sample.error + gains.K[1] * sample.error_rate
    sample.control = cell(gains.push, sample.time / sample.period + 0.5, 0) - feedback
