"""Makes outputs safe without the run's tasks: in a rescue, or when those tasks have failed.

1. Each output is written by an on-demand task of its own, the enable line first.
2. A write that meets a reservation is repeated for a while. NI's driver takes some time to release
   the pins of a killed process.
3. If an analogue output still fails, the card is reset, and every output is written once more.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import nidaqmx
from nidaqmx.constants import ProductCategory
from nidaqmx.errors import DaqError
from nidaqmx.stream_writers import AnalogSingleChannelWriter
from nidaqmx.system import Device

from rtctl.contract import RigError
from rtctl_cards.findings import level_name
from rtctl_cards.pinout import Output
from rtctl_nidaq import library, status_codes
from rtctl_nidaq.library import catch_error, explain_error
from rtctl_nidaq.lines import Line
from rtctl_nidaq.tick import CALL_TIMEOUT

# In seconds; empirical.
_RESERVATION_TIMEOUT = 1.0
_RETRY_PAUSE = 0.002

# A reset leaves 0 V on these cards' analogue outputs. On the E and S Series it changes nothing.
_RESET_GIVES_ZERO_VOLTS = (
    ProductCategory.M_SERIES_DAQ,
    ProductCategory.X_SERIES_DAQ,
    ProductCategory.C_SERIES_MODULE,
)

# Both are by the key of the output's pin.
_Writes = Mapping[str, Callable[[], None]]
_Errors = dict[str, Exception]


def write_safe_voltage(pin: Output) -> None:
    """Writes an analogue output's safe voltage through a task of its own. Raises `DaqError`.

    If that voltage is unknown for want of a gain, this writes the voltage of an output of 0.
    """
    volts = pin.safe_level
    if volts is None:
        volts = pin.offset
    task = nidaqmx.Task()
    try:
        task.ao_channels.add_ao_voltage_chan(str(pin), "", *pin.range)
        writer = AnalogSingleChannelWriter(task.out_stream, auto_start=True)
        writer.verify_array_shape = False
        writer.write_one_sample(volts, timeout=CALL_TIMEOUT)
    finally:
        library.close_task(task)


def make_safe(lines: Sequence[Line], pins: Sequence[Output], *, trust_watchdog: bool) -> None:
    """Makes lines and analogue pins safe. Raises `RigError`, naming each that may not be.

    With `trust_watchdog`, a guarded enable line that cannot be written is left to the watchdog.
    """
    writes = {line.pin.key: line.make_safe for line in lines}
    writes.update({pin.key: partial(write_safe_voltage, pin) for pin in pins})
    errors = _write_with_retries(writes)

    reset_error: Exception | None = None
    if any(pin.offset for pin in pins):
        reset_error = RigError("not tried, as its 0 V drives an amplifier that has an offset")
    elif any(pin.key in errors for pin in pins):
        reset_error = catch_error(partial(_reset_device, pins[0].device))
        trust_watchdog = False  # a reset may end the watchdog too
        # The reset may have ended the tasks that held a pin, and has undone what was written.
        errors = _write_once(writes)
        for pin in pins:
            if reset_error is None and not pin.safe_level:
                errors.pop(pin.key, None)  # the reset has left it at 0 V

    unsafe_pins = [pin for pin in pins if pin.key in errors]
    unsafe_lines = []
    for line in lines:
        is_left_to_watchdog = trust_watchdog and line.is_guarded and line.is_enable
        if line.pin.key in errors and not is_left_to_watchdog:
            unsafe_lines.append(line)
    if unsafe_pins or unsafe_lines:
        successes = _describe_successes(lines, unsafe_pins, errors)
        failures = _describe_failures(unsafe_lines, unsafe_pins, errors, reset_error)
        raise RigError(successes + failures)


def _write_once(writes: _Writes) -> _Errors:
    """Tries every write, and returns the errors of those that failed."""
    errors = {}
    for key, write in writes.items():
        error = catch_error(write)
        if error is not None:
            errors[key] = error
    return errors


def _write_with_retries(writes: _Writes) -> _Errors:
    """Does as `_write_once`, and repeats the writes that meet a reservation.

    They take turns, so that no output waits for another.
    """
    deadline = time.monotonic() + _RESERVATION_TIMEOUT
    errors = _write_once(writes)
    while True:
        blocked = {key: write for key, write in writes.items() if _is_reservation(errors.get(key))}
        if not blocked or time.monotonic() >= deadline:
            return errors
        time.sleep(_RETRY_PAUSE)
        for key in blocked:
            del errors[key]
        errors.update(_write_once(blocked))


def _is_reservation(error: Exception | None) -> bool:
    return isinstance(error, DaqError) and error.error_code in status_codes.RESOURCE_RESERVED


def _reset_device(name: str) -> None:
    """Resets a card. Raises unless that is known to leave 0 V on its analogue outputs."""
    device = Device(name)
    device.reset_device()
    if device.product_category not in _RESET_GIVES_ZERO_VOLTS:
        raise RigError("a reset is not known to leave the safe output on this card")


def _describe_successes(
    lines: Sequence[Line], unsafe_pins: Sequence[Output], errors: _Errors
) -> str:
    """Returns the start of the error's message, which says what protects the coil, if anything."""
    enable_lines = [line for line in lines if line.is_enable]
    if enable_lines and not any(line.pin.key in errors for line in enable_lines):
        return "the amplifier's enable line was dropped, but "
    if not unsafe_pins:
        return "the output pin is safe, but "
    return ""


def _describe_failures(
    unsafe_lines: Sequence[Line],
    unsafe_pins: Sequence[Output],
    errors: _Errors,
    reset_error: Exception | None,
) -> str:
    sentences = []
    for pin in unsafe_pins:
        reason = explain_error(errors[pin.key])
        sentences.append(f"the output pin {pin.name} may still hold its voltage. Writing: {reason}")
    if unsafe_pins and reset_error:
        sentences.append(f"Resetting: {explain_error(reset_error)}")
    elif unsafe_pins:
        sentences.append("Resetting: that gives 0 V, which is not the safe output")
    for line in unsafe_lines:
        name = "enable line" if line.is_enable else f"line {line.pin.name}"
        unsafe_level = level_name(not line.pin.safe_level)
        reason = explain_error(errors[line.pin.key])
        sentences.append(f"the {name} may still be {unsafe_level}: {reason}")
    return ". ".join(sentences)
