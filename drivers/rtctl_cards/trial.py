"""What a short run of a card's calls shows: what they cost, and what each input reads."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Finding, Frame, RigError, sensor
from rtctl_cards.completeness import UNKNOWN_ZERO
from rtctl_cards.pinout import NONE, Kind, Output, Pin, Pinout
from rtctl_cards.scaling import Scaling, safe_frame, set_output

TICKS = 100
_DISCARDED = 10  # the first conversions after a start are disturbed
MOST_OF_PERIOD = 0.7  # that the calls may take
_PERCENTILE = 95  # of the calls' times: the default limits.missed_share bears the other 5 %


class Trial(NamedTuple):
    """Each has a row a tick."""

    raws: NDArray[np.float64]  # a column an input
    values: NDArray[np.float64]
    times: NDArray[
        np.float64
    ]  # s: of the reading calls and of the writing ones, or of the one for both


class Command(NamedTuple):
    """One tick's value for one output, in its owner's unit."""

    pin: Output
    value: float


def run(
    pinout: Pinout,
    scaling: Scaling,
    tick: Callable[[Frame], Any],
    commands: Iterable[Command | None] | None = None,
) -> Trial:
    """A tick for each command, in which every other output is safe. `tick` gives its times."""
    frame = safe_frame(pinout)
    readings = scaling.inputs[: len(pinout.inputs)]
    rows = []
    for command in [None] * TICKS if commands is None else commands:
        if command:
            set_output(frame, command.pin, command.value)
        times = tick(frame)
        if command:
            set_output(frame, command.pin, command.pin.safe)
        rows.append(
            ([reading.raw for reading in readings], [reading.value for reading in readings], times)
        )
    return Trial(*map(np.array, zip(*rows, strict=True)))


def slow_call(times: NDArray[np.float64]) -> float:
    """The time that all but a few calls keep to. A USB card's calls have a long tail, which a median would hide."""
    return float(np.percentile(times[_DISCARDED:], _PERCENTILE, method="higher"))


def check_rate(trial: Trial, rate: float, other_calls: float = 0.0) -> float:
    """Gives a slow tick's calls in seconds. `other_calls` is the time of those that the trial has not made."""
    calls = slow_call(trial.times.sum(axis=1)) + other_calls
    if calls * rate > MOST_OF_PERIOD:
        most = MOST_OF_PERIOD / calls
        raise RigError(
            f"rate: a slow tick's calls take {1e6 * calls:.0f} µs on this card, too long for {rate:g} Hz: "
            f"lower it to {int(most / 50) * 50 or int(most)} Hz or less, or use a faster card"
        )
    return calls


def readings(pinout: Pinout, trial: Trial, label: str) -> Iterator[Finding]:
    for number, pin in enumerate(pinout.inputs):
        raws, values = trial.raws[_DISCARDED:, number], trial.values[_DISCARDED:, number]
        analog, name = pin.kind == Kind.ANALOG, pin.owner.name
        if pin.kind == Kind.COUNTER:
            moved = (trial.raws[-1, number] - trial.raws[0, number] + 2**31) % 2**32 - 2**31
            text = f"{label}{pin.name} moved by {round(moved):+d} counts in {len(trial.raws)} ticks"
            yield Finding(f"encoder {name}".strip(), "ok", text)
            if pin.options.encoder is None:
                continue
        if pin.axis != NONE:
            expected = sensor.Expected(pin.owner.plant, *pin.converters[:2], name)
            found = sensor.findings(
                raws if analog else None,
                values if pin.calibration or not analog else None,
                expected,
                label,
            )
            yield from (each for each in found if analog or each.topic.startswith("sensor"))
        elif analog and pin.calibration is None:
            yield Finding(f"input {name}", "ok", f"{label}{raws.mean():.5f} V at the pin")
        else:
            yield sensor.input_finding(
                values, pin.owner, name == pinout.setup.emergency_stop, label
            )
        if pin.inverted and name == pinout.setup.emergency_stop:
            text = (
                "is inverted, so a broken wire stops the rig only if a resistor pulls the line up"
            )
            yield Finding(
                "emergency stop",
                "warning",
                text,
                "pull it up with about 1 kΩ, and unplug its wire: `rtctl doctor` must then find it open",
            )


def coarser_steps(pin: Pin, span: tuple[float, float], bits: int) -> Iterator[Finding]:
    """A card widens a range to one that it has, and its steps with it."""
    if (ratio := (span[1] - span[0]) / 2**bits / pin.step) > 1.2:
        text = f"the card's steps are {ratio:.2g} times what rtctl assumes"
        mend = f"set driver.{pin.key}_range to [{span[0]:g} V, {span[1]:g} V], and {pin.side}_bits to {bits}"
        yield Finding(f"{pin.side} range {pin.owner.name}".strip(), "warning", text, mend)


def output_finding(pin: Output) -> Finding:
    """For one that the card has accepted."""
    level = pin.safe_on_pin
    safe = (
        "not known"
        if level is None
        else ("low", "high")[int(level)]
        if pin.kind == Kind.LINE
        else f"{level:g} V"
    )
    return Finding(
        f"output {pin.owner.name}".strip(),
        "ok",
        f"{pin.name}, not driven now; its safe level is {safe}",
    )


def unknown_safe(pin: Output) -> str:
    return f"{pin.safe_key} is not 0, and without driver.{pin.prefix}amplifier_gain its voltage on the pin is unknown"


def unknown_zero(pin: Output) -> str:
    return (
        f"it was not written, as driver.{pin.prefix}amplifier_offset is missing, and {UNKNOWN_ZERO}"
    )


def refuse_unknown_safe(pins: Iterable[Output]) -> None:
    """After a rescue, which has written an output of 0 to such a pin."""
    for pin in pins:
        if pin.safe_on_pin is None:
            raise RigError(
                f"the output pin was set to {pin.offset:g} V, but {unknown_safe(pin)}: fill that in"
            )
