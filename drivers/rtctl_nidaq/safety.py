"""Makes every output safe without the run's tasks: each by itself, and the enable line first."""

from collections.abc import Callable, Sequence
from functools import partial

import nidaqmx
from nidaqmx.constants import ProductCategory
from nidaqmx.stream_writers import AnalogSingleChannelWriter
from nidaqmx.system import Device

from rtctl.contract import RigError
from rtctl_cards.pinout import Output
from rtctl_nidaq.attempts import clear, failure, patiently, reason
from rtctl_nidaq.lines import Line

_RESET_GIVES_ZERO = (
    ProductCategory.M_SERIES_DAQ,
    ProductCategory.X_SERIES_DAQ,
    ProductCategory.C_SERIES_MODULE,
)


def write_safe_on_demand(pin: Output) -> None:
    task = nidaqmx.Task()
    try:
        task.ao_channels.add_ao_voltage_chan(str(pin), "", *pin.range)
        writer = AnalogSingleChannelWriter(task.out_stream, auto_start=True)
        writer.verify_array_shape = False
        writer.write_one_sample(
            pin.offset if pin.safe_on_pin is None else pin.safe_on_pin, timeout=0.1
        )
    finally:
        clear(task)


def from_scratch(lines: Sequence[Line], pins: Sequence[Output], *, watched: bool) -> None:
    """Raises `RigError` for what is not safe. While it is `watched`, a guarded enable line is left to the watchdog."""
    attempts: dict[Line | str, Callable[[], None]] = {line: line.make_safe for line in lines}
    attempts |= {pin.key: partial(write_safe_on_demand, pin) for pin in pins}
    failures = dict(zip(attempts, patiently(*attempts.values()), strict=True))
    resetting: Exception | None = None
    if any(pin.offset for pin in pins):
        resetting = RigError("not tried, as its 0 V drives an amplifier that has an offset")
    elif any(failures[pin.key] for pin in pins):
        resetting, watched = (
            failure(partial(_reset, pins[0].device)),
            False,
        )  # a reset may end the watchdog too
        # It may have ended the tasks that held a pin, and has certainly undone what was written.
        failures = {key: failure(attempt) for key, attempt in attempts.items()}
        failures |= {pin.key: None for pin in pins if resetting is None and not pin.safe_on_pin}

    driven = [(pin, error) for pin in pins if (error := failures[pin.key])]
    covered = [line for line in lines if watched and line.guarded and line.enables]
    stuck = [(line, error) for line in lines if (error := failures[line]) and line not in covered]
    said = [
        f"the output pin {pin.name} may still hold its voltage. Writing: {reason(error)}"
        for pin, error in driven
    ]
    if driven:
        said.append(
            f"Resetting: {reason(resetting) if resetting else 'that gives 0 V, which is not the safe output'}"
        )
    for line, error in stuck:
        level = "low" if line.pin.safe_on_pin else "high"
        said.append(
            f"the {'enable line' if line.enables else 'line ' + line.pin.name} may still be {level}: {reason(error)}"
        )
    if said:
        dropped = (
            lines and lines[0].enables and not any(failures[line] for line in lines if line.enables)
        )
        good = (
            "the amplifier's enable line was dropped, but "
            if dropped
            else ""
            if driven
            else "the output pin is safe, but "
        )
        raise RigError(good + ". ".join(said))


def _reset(name: str) -> None:
    device = Device(name)
    device.reset_device()
    if device.product_category not in _RESET_GIVES_ZERO:
        raise RigError("a reset is not known to leave the safe output on this card")
