"""The card's part of `rtctl doctor`."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np
from nidaqmx.stream_readers import AnalogSingleChannelReader
from nidaqmx.system import System
from numpy.typing import NDArray

from rtctl.contract import Finding, RigError, Setup
from rtctl_nidaq import capabilities, library, trial
from rtctl_nidaq.card import Card
from rtctl_nidaq.options import NidaqOptions

_READINGS = 200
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
    """Opens the input alone."""
    library.load()
    with library.translated("reading the sensor"), closing(Card(options, setup.rate, setup.safe_output)) as card:
        device = capabilities.find_device(options.device)
        try:
            capabilities.check(device, options, setup.rate)
            yield Finding("card", "ok", "has the channels, ranges and timing that the rig file asks for")
        except RigError as error:
            yield Finding("card", "problem", str(error))
        task = card.open_input()
        task.start()
        reader = AnalogSingleChannelReader(task.in_stream)
        volts = np.array([reader.read_one_sample(timeout=1.0) for _ in range(_READINGS)])[_DISCARDED:]
        label = "SIMULATED " if device.is_simulated else ""
    yield _sensor(volts, options, setup, label)
    if options.watchdog is None:
        mend = "wire a digital line to the amplifier's enable input, and set driver.watchdog"
        yield Finding("watchdog", "warning", "none: if the PC dies, the coil keeps its voltage", mend)


def _sensor(volts: NDArray[np.float64], options: NidaqOptions, setup: Setup, label: str) -> Finding:
    text = f"{label}{volts.mean():.5f} V, noise {1e3 * volts.std():.3g} mV rms"
    if volts.std() < 1e-12:
        return Finding("sensor", "problem", f"{text}: it stands still", "check the cable, the supply and input_range")
    if options.calibration is None or not options.calibration.complete:
        return Finding("sensor", "ok", text)
    known_volts, metres = options.calibration.points()
    k = np.clip(np.searchsorted(known_volts, volts.mean()), 1, len(metres) - 1)
    slope = (metres[k] - metres[k - 1]) / (known_volts[k] - known_volts[k - 1])
    position = metres[k] + slope * (volts.mean() - known_volts[k])
    text += f": {1e3 * position:.3f} mm, noise {1e6 * abs(slope) * volts.std():.3g} µm"
    low, high = setup.plant.stroke
    if abs(position - low) > (high - low) / 18:
        return Finding("sensor", "warning", text, "at rest it should read the lower stop: check the calibration")
    return Finding("sensor", "ok", text)


def loop_back(options: NidaqOptions, setup: Setup) -> Iterator[Finding]:
    """Steps the output pin by half a volt, and finds the steps again in the input."""
    library.load()
    gain = options.amplifier_gain or 1.0
    base = setup.safe_output / gain
    other = base + (_LOOP_BACK_STEP if base + _LOOP_BACK_STEP <= options.output_range[1] else -_LOOP_BACK_STEP)
    levels = np.tile(np.repeat([base, other], _HELD), 25)
    with library.translated("the loop-back test"), closing(Card(options, setup.rate, setup.safe_output)) as card:
        device = capabilities.find_device(options.device)
        capabilities.check(device, options, setup.rate)
        label = "SIMULATED " if device.is_simulated else ""
        card.open()
        try:
            rows = trial.run(card, gain * levels)
        finally:
            card.go_safe()
    arrived = (np.abs(rows["sensor_volts"] - levels) < _LOOP_BACK_STEP / 4).reshape(-1, _HELD)[1:]
    if not arrived[:, -1].all():
        mend = f"wire {options.output} to {options.input}, and check driver.terminal"
        yield Finding("loop-back", "problem", "the input does not follow the output", mend)
        return
    samples = float(np.median(arrived.argmax(axis=1)))
    yield Finding("loop-back", "ok", f"{label}a write shows in the input after {samples:g} sample(s)")
    times = (
        f"{name} {1e6 * np.median(rows[name]):.1f} µs (longest {1e6 * rows[name][1:].max():.0f})"
        for name in ("reading", "writing")
    )
    yield Finding("call times", "ok", label + ", ".join(times))
