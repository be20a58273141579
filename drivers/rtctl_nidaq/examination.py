"""The card's part of `rtctl doctor`."""

from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any

import numpy as np
from nidaqmx.system import System
from numpy.typing import NDArray

from rtctl.contract import Finding, RigError, Setup, sensor
from rtctl_nidaq import capabilities, library, trial
from rtctl_nidaq.card import UNKNOWN_SAFE_PIN, Card
from rtctl_nidaq.options import NidaqOptions

_DISCARDED = 10  # the first conversions after a start are disturbed
_LOOP_BACK_STEP = 0.5  # V on the pin
_HELD = 20  # ticks per level


def survey() -> Iterator[Finding]:
    yield Finding("NI driver", "ok", f"NI-DAQmx {library.load()}")
    with library.translated("listing the devices"):
        devices = list(System.local().devices)
        for device in devices:
            modes = "hardware or on_demand" if capabilities.has_single_point(device) else "on_demand only"
            label = ", SIMULATED" if device.is_simulated else ""
            yield Finding("NI device", "ok", f"{device.name}: {device.product_type}{label}; timing: {modes}")
    if not devices:
        yield Finding("NI device", "note", "none found", "check `nilsdev`, and that Linux supports the model")


def examine(options: NidaqOptions, setup: Setup) -> Iterator[Finding]:
    """Starts the input alone. Each check that fails leaves the others to be made."""
    library.load()
    with library.translated("finding the card"):
        label = "SIMULATED " if capabilities.find_device(options, "input", options.input).is_simulated else ""
    suits = yield from _checked("card", "asking the card", _suitability(options, setup))
    ticked = False
    if suits:
        ticked = yield from _checked("ticks", "ticking the input", _ticks(options, setup, label))
    if not ticked:  # the volts are needed all the same, to calibrate
        on_demand = options.model_copy(update={"timing": "on_demand"})
        with library.translated("reading the sensor"), closing(Card(on_demand, setup.rate, 0.0)) as card:
            card.open_input()
            yield from _sensor(trial.idle(card), options, setup, label)
    if suits or options.watchdog is None:
        yield from _checked("watchdog", "driver.watchdog", _watchdog(options, setup))


def _checked(topic: str, doing: str, findings: Iterator[Finding]) -> Generator[Finding, None, bool]:
    """Turns a refusal into a finding, and says whether there was none."""
    try:
        with library.translated(doing):
            yield from findings
    except RigError as error:
        yield Finding(topic, "problem", str(error))
        return False
    return True


def _suitability(options: NidaqOptions, setup: Setup) -> Iterator[Finding]:
    capabilities.check(options, setup.rate)
    yield Finding("card", "ok", "has the channels, ranges and timing that the rig file asks for")
    yield from capabilities.coarser_ranges(options)


def _ticks(options: NidaqOptions, setup: Setup, label: str) -> Iterator[Finding]:
    with closing(Card(options, setup.rate, setup.safe_output)) as card:
        card.open_input()
        rows = trial.idle(card)
    reading = trial.check_rate(rows, setup.rate)
    clock = "the card's clock" if options.clocked else "the PC's clock"
    yield Finding("ticks", "ok", f"{label}{len(rows)} of the input on {clock}; a read takes {1e6 * reading:.1f} µs")
    yield from _refusals(card)
    yield from _sensor(rows, options, setup, label)


def _refusals(card: Card) -> Iterator[Finding]:
    if card.refused:
        yield Finding("settings", "note", f"rtctl does without what the card refuses: {', '.join(card.refused)}")


def _sensor(rows: NDArray[Any], options: NidaqOptions, setup: Setup, label: str) -> Iterator[Finding]:
    volts, metres = rows["sensor_volts"][_DISCARDED:], rows["position"][_DISCARDED:]
    expected = sensor.Expected(setup.plant, options.noise, options.sensor_resolution)
    return sensor.findings(volts, metres if options.calibrated else None, expected, label)


def _watchdog(options: NidaqOptions, setup: Setup) -> Iterator[Finding]:
    with closing(Card(options, setup.rate, setup.safe_output)) as card:
        if card.line is None:
            mend = "wire a digital line to the amplifier's enable input, and set driver.watchdog"
            yield Finding("watchdog", "warning", "none: if the PC dies, the coil keeps its voltage", mend)
        else:
            card.line.verify()
            yield Finding("watchdog", "ok", "the card accepts it; only a `kill -9` on the bench shows that it works")


def loop_back(options: NidaqOptions, setup: Setup) -> Iterator[Finding]:
    """Steps the output pin by half a volt, and finds the steps again in the input."""
    library.load()
    gain = options.amplifier_gain or 1.0
    base = setup.safe_output / gain
    other = base + (_LOOP_BACK_STEP if base + _LOOP_BACK_STEP <= options.output_range[1] else -_LOOP_BACK_STEP)
    levels = np.tile(np.repeat([base, other], _HELD), 25)
    with library.translated("the loop-back test"), closing(Card(options, setup.rate, setup.safe_output)) as card:
        if not card.knows_safe:
            raise RigError(f"--loop-back: {UNKNOWN_SAFE_PIN}: fill that in")
        devices = capabilities.check(options, setup.rate)
        label = "SIMULATED " if any(device.is_simulated for device in devices) else ""
        card.open()
        try:
            rows = trial.run(card, gain * levels)
        finally:
            card.go_safe()
    yield from _refusals(card)
    arrived = (np.abs(rows["sensor_volts"] - levels) < _LOOP_BACK_STEP / 4).reshape(-1, _HELD)[1:]
    if not arrived[:, -1].all():
        mend = f"wire {options.output} to {options.input}, and AO GND to its negative lead; check driver.terminal"
        yield Finding("loop-back", "problem", "the input does not follow the output", mend)
        return
    samples = float(np.median(arrived.argmax(axis=1)))
    yield Finding("loop-back", "ok", f"{label}a write shows in the input after {samples:g} sample(s)")
    times = (
        f"{name} {1e6 * np.median(rows[name]):.1f} µs (longest {1e6 * rows[name][1:].max():.0f})"
        for name in ("reading", "writing")
    )
    yield Finding("call times", "ok", label + ", ".join(times))
