"""The loop-back test: steps each analogue output in turn, and looks for the steps in the analogue inputs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Finding, RigError
from rtctl_cards.pinout import Input, Kind, Output, Pinout
from rtctl_cards.trial import Command, Trial, unknown_safe

_STEP = 0.5  # V on the pin
_HELD = 20  # ticks per level
_SETTLED = 5  # the last ticks of a level, which give its reading
_CYCLES = 25
_LEAST_GAIN = (
    0.1  # below this an input is taken not to follow; ranges differ by a factor of 8 at most
)
# Empirical: well above the error of an uncalibrated card of 12 bits, and well below that of a wrong range.
_GAIN_TOLERANCE = 0.1
_OFFSET_TOLERANCE = 0.1  # V


class _Response(NamedTuple):
    """reading = offset + gain × what was written, `delay` samples later."""

    input: Input
    gain: float
    offset: float
    delay: float


class LoopBack:
    def __init__(self, pinout: Pinout) -> None:
        for pin in pinout.outputs:
            if pin.safe_on_pin is None:
                raise RigError(f"--loop-back: {unknown_safe(pin)}: fill that in")
        self._inputs = pinout.reading(Kind.ANALOG)
        self._outputs = pinout.writing(Kind.ANALOG)
        if not self._inputs:
            raise RigError(
                "--loop-back: the rig has no analogue input to wire the output to: add one under inputs"
            )

    def commands(self) -> Iterator[Command]:
        for pin in self._outputs:
            for volts in np.tile(np.repeat(_levels(pin), _HELD), _CYCLES):
                yield Command(pin, (volts - pin.offset) * (pin.gain or 1.0))

    def findings(self, trial: Trial, label: str) -> Iterator[Finding]:
        parts = np.split(trial.raws, len(self._outputs))
        responses = [
            self._best_response(pin, raws) for pin, raws in zip(self._outputs, parts, strict=True)
        ]
        taken = {response.input.name for response in responses if response}
        for pin, raws, response in zip(self._outputs, parts, responses, strict=True):
            topic = f"loop-back {pin.owner.name}".strip()
            if response:
                yield _verdict(topic, pin, response, label)
            elif len(taken) == len(self._inputs):
                text = f"{pin.name} was not tried, as every input follows another output"
                yield Finding(
                    topic, "warning", text, f"move the wire to {pin.name}, and repeat the test"
                )
            else:
                yield self._unseen(topic, pin, raws)
        if taken:
            yield _call_times(trial, label)

    def _best_response(self, pin: Output, raws: NDArray[np.float64]) -> _Response | None:
        """An open input may follow its neighbour in part, so the gain nearest to 1 counts."""
        responses = [
            _response(pin, source, raws[:, column]) for column, source in enumerate(self._inputs)
        ]
        return min(
            filter(None, responses), key=lambda response: abs(response.gain - 1), default=None
        )

    def _unseen(self, topic: str, pin: Output, raws: NDArray[np.float64]) -> Finding:
        low, high = _levels(pin)
        seen = ", ".join(
            f"{source.name} read {raws[:, n].mean():.3f} V" for n, source in enumerate(self._inputs)
        )
        text = (
            f"no input follows {pin.name}: it stepped between {low:g} V and {high:g} V, and {seen}"
        )
        wiring = (
            f"wire {pin.written} to an input of the rig, and AO GND to that input's negative lead"
        )
        return Finding(
            topic, "problem", text, f"{wiring}; check the input's terminal, and both ranges"
        )


def _levels(pin: Output) -> tuple[float, float]:
    """The safe level, and one a step away: upwards, unless there is too little room."""
    safe = pin.safe_on_pin or 0.0
    low, high = pin.range
    if high - safe >= min(_STEP, safe - low):
        return safe, min(safe + _STEP, high)
    return safe, max(safe - _STEP, low)


def _response(pin: Output, source: Input, readings: NDArray[np.float64]) -> _Response | None:
    """None if the readings do not follow the steps."""
    written = _levels(pin)
    cycles = readings.reshape(_CYCLES, 2, _HELD)[
        1:
    ]  # the first begins at another output's last level
    read = cycles[:, :, -_SETTLED:].mean(axis=(0, 2))
    gain = float((read[1] - read[0]) / (written[1] - written[0]))
    arrived = np.abs(cycles - read[:, None]) < abs(read[1] - read[0]) / 4
    if abs(gain) < _LEAST_GAIN or not arrived[:, :, -1].all():
        return None
    return _Response(
        source, gain, float(read[0] - gain * written[0]), float(np.median(arrived.argmax(axis=2)))
    )


def _verdict(topic: str, pin: Output, response: _Response, label: str) -> Finding:
    seen = f"{response.input.name} follows {pin.name} with gain {response.gain:.3f} and offset {response.offset:+.3f} V"
    error_when_safe = response.offset + (response.gain - 1) * _levels(pin)[0]
    if abs(response.gain - 1) <= _GAIN_TOLERANCE and abs(error_when_safe) <= _OFFSET_TOLERANCE:
        return Finding(
            topic,
            "ok",
            f"{label}a write shows in the input after {response.delay:g} sample(s); {seen}",
        )
    if response.gain < 0:
        remedy = "swap the input's two leads"
    else:
        remedy = (
            f"the output or the input has another range than the rig file says: measure {pin.name} after "
            "`rtctl safe`, and check the card's jumpers and its calibration"
        )
    return Finding(topic, "problem", f"{label}{seen}, where 1 and 0 V are right", remedy)


def _call_times(trial: Trial, label: str) -> Finding:
    names = ("reading", "writing") if trial.times.shape[1] == 2 else ("writing and reading",)
    parts = [
        f"{name} {1e6 * np.median(times):.1f} µs (longest {1e6 * times[1:].max():.0f})"
        for name, times in zip(names, trial.times.T, strict=True)
    ]
    return Finding("call times", "ok", label + ", ".join(parts))
