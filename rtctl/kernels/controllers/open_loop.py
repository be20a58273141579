"""No feedback: the coil gets the disturbance and the voltage that carries the weight."""

from rtctl.contract import Nothing, Sample, kernel


@kernel(Nothing, Nothing)
def step(gains: Nothing, state: Nothing, sample: Sample) -> None:
    sample.control = 0.0
