"""Short runs of the card's calls, to learn what they cost. The amplifier's enable line stays low."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import RigError, Sample
from rtctl_nidaq import library, ticking
from rtctl_nidaq.card import Card

_ROW = [("tick", int), ("sensor_volts", float), ("position", float), ("reading", float), ("writing", float)]
_TICKS = 100
_MOST_OF_PERIOD = 0.7  # that the calls may take; card.py shares out the rest


def run(card: Card, outputs: Iterable[float]) -> NDArray[Any]:
    """One tick for each output, in coil volts."""
    signals, sample, timed = ticking.Signals(), Sample(), ticking.Timed()
    rows = []
    ticking.probe.load()
    card.start(polling=0.0 if card.wires.pacer.clock.read else 1 / card.rate)
    for sample.output in outputs:
        if status := ticking.probe(card.wires, signals, sample, timed):
            raise library.last_error(status)
        rows.append((sample.tick, signals.sensor_volts, sample.position, timed.reading, timed.writing))
    card.stop()
    return np.array(rows, _ROW)


def idle(card: Card) -> NDArray[Any]:
    """Ticks with the safe output. They show up a clock that does not work, as with an IOMMU in the way."""
    return run(card, [card.safe] * _TICKS)


def check_rate(rows: NDArray[Any], rate: float) -> float:
    """Gives a tick's calls in seconds."""
    calls = float(np.median(rows["reading"] + rows["writing"]))
    if calls * rate > _MOST_OF_PERIOD:
        raise RigError(
            f"rate: a tick's calls take {1e6 * calls:.0f} µs on this card, too long for {rate:g} Hz: "
            f"lower it to {int(_MOST_OF_PERIOD / calls / 50) * 50} Hz or less, or use a faster card"
        )
    return calls
