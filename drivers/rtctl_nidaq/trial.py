"""Short runs of the card's calls, to learn what they cost. The amplifier's enable line stays low."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from nidaqmx.errors import DaqError
from numpy.typing import NDArray

from rtctl.contract import RigError, Sample
from rtctl_nidaq import library, ticking
from rtctl_nidaq.card import Card

_ROW = [("tick", int), ("sensor_volts", float), ("reading", float), ("writing", float)]
_MOST_OF_PERIOD = 0.7  # that the calls may take


def run(card: Card, outputs: Iterable[float]) -> NDArray[Any]:
    """One tick for each output, in coil volts."""
    signals, sample, timed = ticking.Signals(), Sample(), ticking.Timed()
    rows = []
    ticking.probe.load()
    card.start(polling=0.0 if card.wires.pacer.clock.read else 1 / card.rate)
    for sample.output in outputs:
        if status := ticking.probe(card.wires, signals, sample, timed):
            raise DaqError(library.describe(status), status)
        rows.append((sample.tick, signals.sensor_volts, timed.reading, timed.writing))
    card.stop()
    return np.array(rows, _ROW)


def check_rate(card: Card) -> float:
    """Also shows up a clock that does not work, as with an IOMMU in the way. Gives a tick's calls in seconds."""
    rows = run(card, [card.safe] * 100)
    calls = float(np.median(rows["reading"] + rows["writing"]))
    if calls * card.rate > _MOST_OF_PERIOD:
        raise RigError(
            f"rate: a read and a write take {1e6 * calls:.0f} µs on this card, too long for {card.rate:g} Hz: "
            f"lower it to {int(_MOST_OF_PERIOD / calls / 50) * 50} Hz or less, or use a PCIe card"
        )
    return calls
