"""Sensor noise and quantisation."""

import math
from typing import Annotated

import numpy as np

from rtctl.contract import Record, helper
from rtctl.contract.record import Stored


class Noise(Record):
    deviation: float
    counter: Annotated[int, Stored(np.uint64)]
    spare: float
    has_spare: int


def seeded(deviation: float, seed: int) -> Noise:
    return Noise(deviation=deviation, counter=np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


@helper
def _uniform(noise: Noise) -> float:
    """SplitMix64, in (0, 1]."""
    z = np.uint64(noise.counter) + np.uint64(0x9E3779B97F4A7C15)
    noise.counter = z  # type: ignore[assignment]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) + 1) * 2.0**-53


@helper
def draw(noise: Noise) -> float:
    """Gaussian, by Box and Muller: unlike a rejection method, it takes a bounded time."""
    if noise.has_spare:
        noise.has_spare = 0
        return noise.spare
    radius = noise.deviation * math.sqrt(-2.0 * math.log(_uniform(noise)))
    angle = 2.0 * math.pi * _uniform(noise)
    noise.spare, noise.has_spare = radius * math.sin(angle), 1
    return radius * math.cos(angle)


@helper
def quantise(value: float, step: float) -> float:
    return float(np.rint(value / step)) * step if step > 0.0 else value
