"""PID control in parallel form, with e' from the differentiator."""

from typing import Annotated

from pydantic import Field

from rtctl.contract import Record, Sample, Unit, Volts, kernel, winding_up


class Gains(Record):
    kp: Annotated[float, Field(ge=0), Unit("V/m")]
    ki: Annotated[float, Field(ge=0), Unit("V/(m s)")] = 0.0
    kd: Annotated[float, Field(ge=0), Unit("V s/m")] = 0.0


class State(Record):
    integral: Volts  # holds ki already, so that a new ki causes no bump


@kernel(Gains, State)
def step(gains: Gains, state: State, sample: Sample) -> None:
    """v = -kp e - kd e' - ki ∫e dt."""
    sample.control = -gains.kp * sample.error - gains.kd * sample.error_rate - state.integral
    if not winding_up(sample):
        state.integral += gains.ki * sample.error * sample.dt
