"""The test of `rtctl doctor --loop-back`, for an analogue output that is wired to an input.

Each analogue output in turn gives a square wave between its safe level and a level one step away.
From the settled readings at the two levels, each analogue input gets the model

    reading[k] = offset + gain × written[k - delay]

A sound card has a gain of 1 and an offset of 0 V. A jumper on the wrong range, for example, shows
as a gain of 0.5 or an offset of 5 V.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Finding, RigError
from rtctl_cards.completeness import explain_missing_gain
from rtctl_cards.dry_run import MAX_CALL_FRACTION, Command, DryRun, highest_rate, slow_call_time
from rtctl_cards.pinout import Input, Kind, Output, Pinout

# The square wave. These are empirical.
_STEP_VOLTS = 0.5
_TICKS_PER_LEVEL = 20
_SETTLED_TICKS = 5  # the last ticks of a level, whose mean is its reading
_CYCLES = 25
_ARRIVAL_BAND = 0.25  # a reading has reached a level once it is within this fraction of the step

# An input with a lower gain does not follow the output: ranges differ by a factor of 8 at most.
_MIN_GAIN = 0.1
# Empirical: well above the error of an uncalibrated 12-bit card, well below that of a wrong range.
_GAIN_TOLERANCE = 0.1
_OFFSET_TOLERANCE_VOLTS = 0.1


class _Response(NamedTuple):
    """The model by which one input follows an output."""

    input: Input
    gain: float
    offset: float  # V
    delay: float  # samples


class LoopBack:
    """A driver makes a dry run of `commands()`, and passes its record to `findings`."""

    def __init__(self, pinout: Pinout) -> None:
        """Raises `RigError` if the test could not end safely, or has no input to read."""
        for pin in pinout.outputs:
            if pin.safe_level is None:
                raise RigError(f"--loop-back: {explain_missing_gain(pin)}: fill that in")
        self._rate = pinout.setup.rate
        self._inputs = pinout.inputs_of(Kind.ANALOG)
        self._outputs = pinout.outputs_of(Kind.ANALOG)
        if not self._inputs:
            raise RigError(
                "--loop-back: the rig has no analogue input to wire the output to: "
                "add one under inputs"
            )

    def commands(self) -> Iterator[Command]:
        """Yields one command for each tick of the test."""
        for pin in self._outputs:
            cycle = np.repeat(_test_levels(pin), _TICKS_PER_LEVEL)
            for volts in np.tile(cycle, _CYCLES):
                yield Command(pin, (volts - pin.offset) * (pin.gain or 1.0))

    def findings(
        self, record: DryRun, label: str, *, writes_at_once: bool = False
    ) -> Iterator[Finding]:
        """Yields a verdict on each analogue output and, if any was seen, the times of the calls.

        A card that `writes_at_once`, and not at the next tick, also has its delay reported.
        """
        segments = np.split(record.raw, len(self._outputs))
        responses = [
            self._best_response(pin, readings)
            for pin, readings in zip(self._outputs, segments, strict=True)
        ]
        wired_inputs = {response.input.name for response in responses if response}
        for pin, readings, response in zip(self._outputs, segments, responses, strict=True):
            topic = f"loop-back {pin.owner.name}".strip()
            if response:
                yield _judge_response(topic, pin, response, label)
            elif len(wired_inputs) == len(self._inputs):
                text = f"{pin.name} was not tried, as every input follows another output"
                remedy = f"move the wire to {pin.name}, and repeat the test"
                yield Finding(topic, "warning", text, remedy)
            else:
                yield self._no_response_finding(topic, pin, readings)
        if wired_inputs:
            yield _call_time_finding(record, label)
        if wired_inputs and writes_at_once:
            samples = max(response.delay for response in responses if response)
            yield self._delay_finding(record, samples, label)

    def _delay_finding(self, record: DryRun, samples: float, label: str) -> Finding:
        """Bounds the time from a conversion of the input to the change of the output.

        Both happen at some instant within their calls. Any write shows in the next tick's reading
        at the soonest, so only `samples` beyond that one add to the delay.
        """
        tick_times = record.call_times.sum(axis=1)
        delay = float(np.median(tick_times)) + max(samples - 1, 0) / self._rate
        max_rate = highest_rate(slow_call_time(tick_times))
        text = (
            f"{label}at most {1e3 * delay:.2g} ms from a reading to its output: "
            f"enter that as plant.delay. The calls allow up to {max_rate} Hz"
        )
        if self._rate * slow_call_time(tick_times) > MAX_CALL_FRACTION:
            return Finding("delay", "warning", text, "lower the experiments' `rate` to that")
        return Finding("delay", "ok", text)

    def _best_response(self, pin: Output, readings: NDArray[np.float64]) -> _Response | None:
        """Returns the response whose gain is nearest to 1, or None if no input follows the pin.

        Several may follow it, since an open input of a multiplexer reads part of its neighbour.
        """
        responses = []
        for column, input_pin in enumerate(self._inputs):
            response = _fit_response(pin, input_pin, readings[:, column])
            if response:
                responses.append(response)
        return min(responses, key=lambda response: abs(response.gain - 1), default=None)

    def _no_response_finding(
        self, topic: str, pin: Output, readings: NDArray[np.float64]
    ) -> Finding:
        safe_volts, stepped_volts = _test_levels(pin)
        means = ", ".join(
            f"{input_pin.name} read {readings[:, column].mean():.3f} V"
            for column, input_pin in enumerate(self._inputs)
        )
        return Finding(
            topic,
            "problem",
            f"no input follows {pin.name}: "
            f"it stepped between {safe_volts:g} V and {stepped_volts:g} V, and {means}",
            f"wire {pin.spelling} to an input of the rig, and AO GND to that input's negative "
            "lead; check the input's terminal, and both ranges",
        )


def _test_levels(pin: Output) -> tuple[float, float]:
    """Returns the safe voltage, and one a step above it, or below if that has more room."""
    safe_volts = pin.safe_level or 0.0
    low, high = pin.range
    if high - safe_volts >= min(_STEP_VOLTS, safe_volts - low):
        return safe_volts, min(safe_volts + _STEP_VOLTS, high)
    return safe_volts, max(safe_volts - _STEP_VOLTS, low)


def _fit_response(pin: Output, input_pin: Input, readings: NDArray[np.float64]) -> _Response | None:
    """Fits the module's model to one input's volts. Returns None if they do not follow the pin."""
    written = _test_levels(pin)
    # The axes are (cycle, level, tick). The first cycle begins at another output's last level.
    cycles = readings.reshape(_CYCLES, len(written), _TICKS_PER_LEVEL)[1:]
    settled = cycles[:, :, -_SETTLED_TICKS:].mean(axis=(0, 2))
    measured_step = settled[1] - settled[0]
    gain = float(measured_step / (written[1] - written[0]))
    has_arrived = np.abs(cycles - settled[:, None]) < _ARRIVAL_BAND * abs(measured_step)
    if abs(gain) < _MIN_GAIN or not has_arrived[:, :, -1].all():
        return None
    offset = float(settled[0] - gain * written[0])
    delay = float(np.median(has_arrived.argmax(axis=2)))
    return _Response(input_pin, gain, offset, delay)


def _judge_response(topic: str, pin: Output, response: _Response, label: str) -> Finding:
    summary = (
        f"{response.input.name} follows {pin.name} "
        f"with gain {response.gain:.3f} and offset {response.offset:+.3f} V"
    )
    safe_volts, _ = _test_levels(pin)
    gain_error = response.gain - 1
    error_at_safe_level = response.offset + gain_error * safe_volts
    if abs(gain_error) <= _GAIN_TOLERANCE and abs(error_at_safe_level) <= _OFFSET_TOLERANCE_VOLTS:
        text = f"{label}a write shows in the input after {response.delay:g} sample(s); {summary}"
        return Finding(topic, "ok", text)
    if response.gain < 0:
        remedy = "swap the input's two leads"
    else:
        remedy = (
            "the output or the input has another range than the rig file says: "
            f"measure {pin.name} after `rtctl safe`, and check the card's jumpers and its "
            "calibration"
        )
    return Finding(topic, "problem", f"{label}{summary}, where 1 and 0 V are right", remedy)


def _call_time_finding(record: DryRun, label: str) -> Finding:
    call_names = ["reading", "writing"]
    if record.call_times.shape[1] == 1:
        call_names = ["writing and reading"]
    parts = []
    for name, times in zip(call_names, record.call_times.T, strict=True):
        longest = times[1:].max()  # the first tick is not typical
        parts.append(f"{name} {1e6 * np.median(times):.1f} µs (longest {1e6 * longest:.0f})")
    return Finding("call times", "ok", label + ", ".join(parts))
