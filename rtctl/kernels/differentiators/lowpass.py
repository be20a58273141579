"""The paper's baseline differentiator: a finite difference through a first-order low-pass."""

import math

from rtctl.contract import Frequency, MetresPerSecond, Record, Sample, Scratch, kernel, lag_weight


class Gains(Record):
    cutoff: Frequency = 2 * math.pi * 100


class State(Record):
    filtered: MetresPerSecond
    previous: Scratch  # the position of the previous tick


@kernel(Gains, State)
def step(gains: Gains, state: State, sample: Sample) -> None:
    """velocity = s/(1 + s/cutoff) position."""
    if sample.tick > 0:
        difference = (sample.position - state.previous) / sample.dt
        state.filtered += (difference - state.filtered) * lag_weight(sample.dt, 1.0 / gains.cutoff)
    state.previous = sample.position
    sample.velocity = state.filtered
