"""Puts tasks on the card's sample clock. A card may refuse any real-time setting; the tick can do without each."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nidaqmx.constants import AcquisitionType, TaskMode, WaitMode
from nidaqmx.errors import DaqError

from rtctl_nidaq import library
from rtctl_nidaq.messages import MIXED_WAITS, NO_READ_WAIT_MODE, NO_SUCH_SETTING

WAIT_MODE = "the wait's mode"
_REFUSALS = (*NO_SUCH_SETTING, *NO_READ_WAIT_MODE, *MIXED_WAITS, -200077)


def clock_input(task: Any, rate: float, wait: str) -> list[str]:
    """Commits the task. Gives the settings that the card refused."""
    refused = _single_point(task, rate, "", "input")
    mode = WaitMode.POLL if wait == "poll" else WaitMode.WAIT_FOR_INTERRUPT
    refused += _set_waits(task, wait=mode, read=WaitMode.POLL)
    try:
        task.control(TaskMode.TASK_COMMIT)
    except DaqError as error:
        if error.error_code not in MIXED_WAITS:
            raise
        # This card wants both by interrupt, or neither.
        refused += ["a polled read beside an interrupt"]
        refused += _set_waits(
            task, wait=WaitMode.WAIT_FOR_INTERRUPT, read=WaitMode.WAIT_FOR_INTERRUPT
        )
        task.control(TaskMode.TASK_COMMIT)
    return list(dict.fromkeys(refused))


def follow_input(task: Any, rate: float, input_device: str, side: str) -> list[str]:
    """Likewise, on the input's clock."""
    refused = _single_point(task, rate, f"/{input_device}/ai/SampleClock", side)
    task.control(TaskMode.TASK_COMMIT)
    return refused


def _single_point(task: Any, rate: float, source: str, side: str) -> list[str]:
    task.timing.cfg_samp_clk_timing(
        rate, source, sample_mode=AcquisitionType.HW_TIMED_SINGLE_POINT, samps_per_chan=1
    )
    return _offer_real_time(task, f"late warnings on the {side}", "ConvLateErrorsToWarnings", 1)


def _set_waits(task: Any, *, wait: WaitMode, read: WaitMode) -> list[str]:
    refused = _offer_real_time(task, WAIT_MODE, "WaitForNextSampClkWaitMode", wait.value)
    set_read_mode = partial(setattr, task.in_stream, "wait_mode", read)
    reset_read_mode = partial(delattr, task.in_stream, "wait_mode")
    return refused + _offer(task, "the read's mode", set_read_mode, reset_read_mode)


def _offer_real_time(task: Any, name: str, attribute: str, value: int) -> list[str]:
    apply = partial(library.set_real_time, task, attribute, value)
    return _offer(task, name, apply, partial(library.reset_real_time, task, attribute))


def _offer(task: Any, name: str, apply: Callable[[], None], undo: Callable[[], None]) -> list[str]:
    """Gives the setting's name if the card refuses it. NI checks what depends on the device only at a verify."""
    if _refusal(apply):
        return [name]
    # Mixed waits are the fault of two settings, and the other may be about to change. The commit judges them.
    if _refusal(partial(task.control, TaskMode.TASK_VERIFY)) in (0, *MIXED_WAITS):
        return []
    undo()
    return [name]


def _refusal(attempt: Callable[[], None]) -> int:
    """Gives NI's status if the card refuses a setting, else 0. Raises any other error."""
    try:
        attempt()
    except DaqError as error:
        if error.error_code not in _REFUSALS:
            raise
        return int(error.error_code)
    return 0
