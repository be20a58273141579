"""Configures a task's timing: its sample clock, real-time settings, settling time and filters.

With `timing: hardware`, tasks use NI's hardware-timed single point mode. The analogue inputs' task
owns the sample clock, and the outputs and counters follow it.

The real-time settings are optional. A card may refuse any of them, and the tick can do without
each, so these functions return the names of the refused ones for the log. The settling time and
the filters come from the rig file, so a card that refuses one of those raises `RigError`.
"""

from collections.abc import Callable
from functools import partial

from nidaqmx import Task
from nidaqmx.constants import AcquisitionType, TaskMode, WaitMode
from nidaqmx.errors import DaqError
from nidaqmx.task.channels import CIChannel, DIChannel

from rtctl.contract import RigError
from rtctl_cards.dry_run import MAX_CALL_FRACTION
from rtctl_nidaq import library, status_codes

# Names of optional settings, as the log's attribute `card_refused` lists them.
WAIT_MODE = "the wait's mode"
_READ_MODE = "the read's mode"
_MIXED_MODES = "a polled read beside an interrupt"

_REFUSAL_CODES = (
    *status_codes.UNSUPPORTED_PROPERTY,
    *status_codes.NO_READ_WAIT_MODE,
    *status_codes.MIXED_WAIT_MODES,
    status_codes.UNSUPPORTED_VALUE,
)


def commit_with_own_clock(task: Task, rate: float, wait: str) -> list[str]:
    """Commits the analogue inputs' task as the clock's owner. Returns the refused settings.

    `wait` is the rig file's key: `poll` or `interrupt`.
    """
    refused = _set_single_point_timing(task, rate, clock_source="", role="input")
    wait_mode = WaitMode.POLL if wait == "poll" else WaitMode.WAIT_FOR_INTERRUPT
    refused += _try_wait_modes(task, wait_mode, read_mode=WaitMode.POLL)
    try:
        task.control(TaskMode.TASK_COMMIT)
    except DaqError as error:
        if error.error_code not in status_codes.MIXED_WAIT_MODES:
            raise
        # This card wants both the wait and the read by interrupt, or neither.
        refused.append(_MIXED_MODES)
        interrupt = WaitMode.WAIT_FOR_INTERRUPT
        refused += _try_wait_modes(task, wait_mode=interrupt, read_mode=interrupt)
        task.control(TaskMode.TASK_COMMIT)
    return refused


def commit_with_input_clock(task: Task, rate: float, input_device: str, role: str) -> list[str]:
    """Commits a task on the analogue inputs' clock. Returns the refused settings.

    `role` is the task's name in those: `output` or `encoders`.
    """
    refused = _set_single_point_timing(task, rate, f"/{input_device}/ai/SampleClock", role)
    task.control(TaskMode.TASK_COMMIT)
    return refused


def set_settling(task: Task, settling: float, input_count: int, rate: float) -> None:
    """Slows the convert clock, so that the multiplexer rests `settling` s longer on each input."""
    with library.translate_errors("driver.settling"):
        conversion_interval = 1 / task.timing.ai_conv_max_rate + settling
        scan_time = input_count * conversion_interval
        if scan_time * rate > MAX_CALL_FRACTION:
            raise RigError(
                f"driver.settling: makes a scan of {input_count} inputs take "
                f"{1e6 * scan_time:.0f} µs, too long for {rate:g} Hz: shorten it, or lower the rate"
            )
        task.timing.ai_conv_rate = 1 / conversion_interval


def set_encoder_filter(task: Task, channel: CIChannel, width: float, key: str) -> None:
    """Filters pulses shorter than `width` seconds out of an encoder's signals A and B."""
    with library.translate_errors(f"driver.{key}"):
        channel.ci_encoder_a_input_dig_fltr_min_pulse_width = width
        channel.ci_encoder_a_input_dig_fltr_enable = True
        channel.ci_encoder_b_input_dig_fltr_min_pulse_width = width
        channel.ci_encoder_b_input_dig_fltr_enable = True
        task.control(TaskMode.TASK_VERIFY)


def set_line_filter(task: Task, channel: DIChannel, width: float, key: str) -> None:
    """Filters pulses shorter than `width` seconds out of a digital input."""
    with library.translate_errors(f"driver.{key}"):
        channel.di_dig_fltr_min_pulse_width = width
        channel.di_dig_fltr_enable = True
        task.control(TaskMode.TASK_VERIFY)


def _set_single_point_timing(task: Task, rate: float, clock_source: str, role: str) -> list[str]:
    task.timing.cfg_samp_clk_timing(
        rate, clock_source, sample_mode=AcquisitionType.HW_TIMED_SINGLE_POINT, samps_per_chan=1
    )
    name = f"late warnings on the {role}"
    return _try_real_time_property(task, name, "ConvLateErrorsToWarnings", True)


def _try_wait_modes(task: Task, wait_mode: WaitMode, read_mode: WaitMode) -> list[str]:
    """Sets how the wait for the clock, and how a read, waits: by polling or by interrupt."""
    refused = _try_real_time_property(
        task, WAIT_MODE, "WaitForNextSampClkWaitMode", wait_mode.value
    )
    set_read_mode = partial(setattr, task.in_stream, "wait_mode", read_mode)
    reset_read_mode = partial(delattr, task.in_stream, "wait_mode")
    return refused + _try_setting(task, _READ_MODE, set_read_mode, reset_read_mode)


def _try_real_time_property(task: Task, name: str, ni_property: str, value: int) -> list[str]:
    apply = partial(library.set_real_time_property, task, ni_property, value)
    undo = partial(library.reset_real_time_property, task, ni_property)
    return _try_setting(task, name, apply, undo)


def _try_setting(
    task: Task, name: str, apply: Callable[[], None], undo: Callable[[], None]
) -> list[str]:
    """Applies an optional setting. Returns `[name]` if the card refuses it, and else `[]`."""
    if _refusal_code(apply) is not None:
        return [name]
    # NI checks a value that depends on the device only when the task is verified.
    code = _refusal_code(partial(task.control, TaskMode.TASK_VERIFY))
    # Mixed wait modes come from two settings, and the other may be about to change. The commit
    # decides on those.
    if code is None or code in status_codes.MIXED_WAIT_MODES:
        return []
    undo()
    return [name]


def _refusal_code(action: Callable[[], None]) -> int | None:
    """Calls `action`, and returns NI's status if a setting is refused. Other errors propagate."""
    try:
        action()
    except DaqError as error:
        if error.error_code not in _REFUSAL_CODES:
            raise
        return int(error.error_code)
    return None
