"""No feedback: the output is the disturbance and the gravity feed-forward alone."""

from rtctl.contract import Nothing, Sample, kernel


@kernel(Nothing, Nothing)
def step(gains: Nothing, state: Nothing, sample: Sample) -> None:
    sample.control = 0.0
