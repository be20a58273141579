"""A dry run: a few ticks of a card's calls outside a run, with the outputs at their safe values.

A driver makes one when it opens the card, to check that the calls fit into the period. `rtctl
doctor` makes one to read the inputs, and the loop-back test makes one in which it steps an output.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Frame, RigError
from rtctl_cards.pinout import Output, Pinout
from rtctl_cards.scaling import Scaling, safe_frame, set_output

DEFAULT_TICKS = 100  # a hundred readings give a sensor's noise within about a tenth
WARM_UP_TICKS = 10  # left out of statistics: the first conversions after a start are disturbed
MAX_CALL_FRACTION = 0.7  # of a period, that the card's calls may take; empirical
_CALL_TIME_PERCENTILE = 95  # the default limits.missed_share tolerates the other 5 %
_ADVISED_RATE_STEP = 50  # Hz; an advised rate is rounded down to a multiple of this


class DryRun(NamedTuple):
    """The record of a dry run. Inputs are in the order of the `Pinout`."""

    raw: NDArray[np.float64]  # volts, counts and levels, with shape (ticks, inputs)
    values: NDArray[np.float64]  # the same in their owners' units
    # Seconds, with shape (ticks, 2) for reading and writing, or (ticks, 1) if one call does both.
    call_times: NDArray[np.float64]


class Command(NamedTuple):
    """The value of one output for one tick, in the unit of the pin's owner."""

    pin: Output
    value: float


def run(
    pinout: Pinout,
    scaling: Scaling,
    run_tick: Callable[[Frame], Sequence[float]],
    commands: Iterable[Command | None] | None = None,
) -> DryRun:
    """Runs one tick for each command, or `DEFAULT_TICKS` ticks if there are none.

    Every output has its safe value, except the one that a tick's command names. `run_tick` makes
    the card's calls, and returns the seconds that they took.
    """
    if commands is None:
        commands = [None] * DEFAULT_TICKS
    frame = safe_frame(pinout)
    inputs = scaling.inputs[: len(pinout.inputs)]
    raw = []
    values = []
    call_times = []
    for command in commands:
        if command:
            set_output(frame, command.pin, command.value)
        call_times.append(run_tick(frame))
        if command:
            set_output(frame, command.pin, command.pin.safe_value)
        raw.append([entry.raw for entry in inputs])
        values.append([entry.value for entry in inputs])
    return DryRun(np.array(raw), np.array(values), np.array(call_times))


def slow_call_time(times: NDArray[np.float64]) -> float:
    """Returns a high percentile of call times. A median would hide a USB card's long tail."""
    return float(np.percentile(times[WARM_UP_TICKS:], _CALL_TIME_PERCENTILE, method="higher"))


def highest_rate(call_time: float) -> int:
    """Returns the rate in Hz to advise for a card whose calls take so many seconds in a tick."""
    max_rate = MAX_CALL_FRACTION / call_time
    return int(max_rate / _ADVISED_RATE_STEP) * _ADVISED_RATE_STEP or int(max_rate)


def check_rate(record: DryRun, rate: float, extra_time: float = 0.0) -> float:
    """Returns the seconds that a slow tick's calls take. Raises `RigError` if that is too long.

    `extra_time` is the time of the calls that a run makes and the dry run did not.
    """
    call_time = slow_call_time(record.call_times.sum(axis=1)) + extra_time
    if call_time * rate > MAX_CALL_FRACTION:
        raise RigError(
            f"rate: a slow tick's calls take {1e6 * call_time:.0f} µs on this card, too long for "
            f"{rate:g} Hz: lower it to {highest_rate(call_time)} Hz or less, or use a faster card"
        )
    return call_time
