"""Calls on the way to a safe output. Whatever goes wrong with one, the next must still be tried."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from nidaqmx.errors import DaqError

from rtctl_nidaq.messages import RESERVED, meaning

_RESERVED_PATIENCE = 1.0  # s that NI's driver may take to clear up after a killed process
_PAUSE = 0.002  # s


def failure(attempt: Callable[[], None]) -> Exception | None:
    try:
        attempt()
    except Exception as error:
        return error
    return None


def patiently(*attempts: Callable[[], None]) -> list[Exception | None]:
    """The failure of each. Those that meet a reservation are tried again in turn, so that none waits for another."""
    patience = time.monotonic() + _RESERVED_PATIENCE
    failures = [failure(attempt) for attempt in attempts]
    while any(map(_is_reserved, failures)) and time.monotonic() < patience:
        time.sleep(_PAUSE)
        for index, attempt in enumerate(attempts):
            if _is_reserved(failures[index]):
                failures[index] = failure(attempt)
    return failures


def _is_reserved(error: Exception | None) -> bool:
    return isinstance(error, DaqError) and error.error_code in RESERVED


def reason(error: Exception) -> str:
    return meaning(error.error_code, str(error)) if isinstance(error, DaqError) else str(error)


def clear(task: Any) -> None:
    if task is not None:
        with suppress(DaqError):
            task.close()
