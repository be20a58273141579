"""NI's C library, as the `nidaqmx` package has loaded it, and the handling of its errors.

The tick calls the C functions by address, and the package wraps neither the wait for the sample
clock nor the real-time properties. Both need private names of the package, which only this module
uses.
"""

import ctypes
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import c_char_p, c_int32, c_uint32, c_void_p
from functools import cache
from importlib import import_module

import nidaqmx
import nidaqmx.system
from nidaqmx.errors import (
    DaqError,
    DaqFunctionNotSupportedError,
    DaqNotFoundError,
    DaqNotSupportedError,
)
from nidaqmx.system.watchdog import WatchdogTask

from rtctl.contract import RigError
from rtctl.system.clock import Clock, prepare_for_sleep
from rtctl_nidaq import status_codes

TICK_FUNCTIONS = {  # the C functions without `DAQmx`, by the field of `tick.State` for each
    "read_analog_scalar": "ReadAnalogScalarF64",
    "write_analog_scalar": "WriteAnalogScalarF64",
    "wait_for_clock": "WaitForNextSampleClock",
    "control_watchdog": "ControlWatchdogTask",
    "read_analog_array": "ReadAnalogF64",
    "write_analog_array": "WriteAnalogF64",
    "read_counter": "ReadCounterScalarU32",
    "read_line": "ReadDigitalScalarU32",
    "write_line": "WriteDigitalScalarU32",
}
_REQUIRED_FUNCTIONS = (
    *TICK_FUNCTIONS.values(),
    "SetRealTimeConvLateErrorsToWarnings",
    "SetRealTimeWaitForNextSampClkWaitMode",
)

# The package's own function objects are shared with it, so their types must not be changed.
_SetProperty = ctypes.CFUNCTYPE(c_int32, c_void_p, c_int32)
_ResetProperty = ctypes.CFUNCTYPE(c_int32, c_void_p)
_GetExtendedErrorInfo = ctypes.CFUNCTYPE(c_int32, c_char_p, c_uint32)
_GetErrorString = ctypes.CFUNCTYPE(c_int32, c_int32, c_char_p, c_uint32)
_MESSAGE_BYTES = 2048  # the size of buffer that the package uses too

_WRONG_PACKAGE = (
    "this version of the nidaqmx package does not suit rtctl: pip install 'nidaqmx>=1.7,<1.8'"
)

_LOAD_TIMEOUT = 30.0  # s; empirical
_CRASH_OUTPUT_LENGTH = 300  # the last characters of a crash's output, which a message quotes
# This avoids the package, whose import takes ten times as long. It asks for attribute 0x1272, the
# driver's major version. An exception is left for the real loading to report.
_LOAD_SCRIPT = """
import ctypes, ctypes.util, resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
try:
    library = ctypes.CDLL(ctypes.util.find_library("nidaqmx"))
    library.DAQmxGetSystemInfoAttribute(0x1272, ctypes.byref(ctypes.c_uint32()))
except Exception:
    pass
"""


# Loading


def load() -> str:
    """Loads the library and returns its version. Raises `RigError` if it is missing or unfit.

    Call this before any task exists. Finding the library starts child processes, and NI's driver
    crashes a process that forks with a task open.
    """
    for name in _REQUIRED_FUNCTIONS:
        if not function_address(name):
            raise RigError(f"this NI-DAQmx lacks DAQmx{name}: upgrade it")
    with translate_errors("asking for the driver's version"):
        return ".".join(map(str, nidaqmx.system.System.local().driver_version))


@cache
def _try_loading_in_child() -> None:
    """Raises `RigError` if loading the library would abort or hang this process.

    It aborts when NI's kernel modules do not fit the running kernel.
    """
    if sys.platform != "linux":
        return
    command = [sys.executable, "-I", "-S", "-c", _LOAD_SCRIPT]
    try:
        child = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_LOAD_TIMEOUT
        )
    except subprocess.TimeoutExpired:
        raise RigError("NI's library hangs when it is loaded: restart the PC") from None
    if child.returncode != 0:
        words = (child.stdout + child.stderr).decode(errors="replace").split()
        details = " ".join(words)[-_CRASH_OUTPUT_LENGTH:] or f"status {child.returncode}"
        raise RigError(
            f"NI's library crashes when it is loaded ({details}), as it does after an update of "
            "the kernel: run `sudo dkms autoinstall`, and restart the PC"
        )


def _c_library() -> object:
    """Returns the package's own library, so that handles and functions belong to the same one."""
    _try_loading_in_child()
    try:
        return import_module("nidaqmx._lib").lib_importer.windll
    except (AttributeError, ImportError):
        raise RigError(_WRONG_PACKAGE) from None
    except (DaqNotFoundError, DaqNotSupportedError, OSError):
        raise RigError(
            "NI's driver is not installed: install NI-DAQmx from ni.com, or name a simulated rig"
        ) from None


def _symbol_address(symbol: str) -> int:
    try:
        return ctypes.cast(getattr(_c_library(), symbol), c_void_p).value or 0
    except DaqFunctionNotSupportedError:
        return 0


def function_address(name: str) -> int:
    """Returns the address of the C function `DAQmx` + `name`, or 0 if the library lacks it."""
    return _symbol_address(f"DAQmx{name}")


def clock() -> Clock:
    """Returns the system's clock, unless the library is a stand-in that keeps a virtual time."""
    is_virtual = _symbol_address("StandInIsVirtual")
    if is_virtual and ctypes.CFUNCTYPE(c_int32)(is_virtual)():
        return Clock(
            read=_symbol_address("StandInReadClock"), sleep=_symbol_address("StandInSleep")
        )
    system_clock = Clock()
    prepare_for_sleep(system_clock)
    return system_clock


# Tasks


def task_handle(task: nidaqmx.Task | WatchdogTask) -> int:
    """Returns the C `TaskHandle` of an open task."""
    handle = getattr(task, "_handle", None)
    if not isinstance(handle, c_void_p) or not handle.value:
        raise RigError(_WRONG_PACKAGE)
    return handle.value


def set_real_time_property(task: nidaqmx.Task, name: str, value: int) -> None:
    """Calls `DAQmxSetRealTime` + `name`. Raises `DaqError` if that fails."""
    set_property = _SetProperty(function_address(f"SetRealTime{name}"))
    status = set_property(task_handle(task), value)
    if status < 0:
        raise last_error(status)


def reset_real_time_property(task: nidaqmx.Task, name: str) -> None:
    """Returns a property to its default, after which the card does not check it any more."""
    address = function_address(f"ResetRealTime{name}")
    if not address:
        raise RigError(f"this NI-DAQmx lacks DAQmxResetRealTime{name}: upgrade it")
    status = _ResetProperty(address)(task_handle(task))
    if status < 0:
        raise last_error(status)


def close_task(task: nidaqmx.Task | WatchdogTask | None) -> None:
    """Closes a task, if there is one. It ignores NI's errors, so that clean-up can go on."""
    if task is not None:
        with suppress(DaqError):
            task.close()


@contextmanager
def close_on_error(task: nidaqmx.Task | WatchdogTask) -> Iterator[None]:
    """Closes a task if its set-up raises. An abandoned task would keep its pins reserved."""
    try:
        yield
    except BaseException:
        close_task(task)
        raise


# Errors


def error_string(status: int) -> str:
    """Returns NI's own description of a status code."""
    buffer = ctypes.create_string_buffer(_MESSAGE_BYTES)
    address = function_address("GetErrorString")
    if address:
        _GetErrorString(address)(status, buffer, len(buffer))
    return buffer.value.decode(errors="replace")


def last_error(status: int) -> DaqError:
    """Returns the exception for a C call that has just failed on this thread.

    It carries NI's extended message, which names the setting or the channel at fault.
    """
    buffer = ctypes.create_string_buffer(_MESSAGE_BYTES)
    address = function_address("GetExtendedErrorInfo")
    if address:
        _GetExtendedErrorInfo(address)(buffer, len(buffer))
    return DaqError(buffer.value.decode(errors="replace") or error_string(status), status)


def explain_error(error: Exception) -> str:
    """Returns an exception's message, with the cause and the remedy if it is one of NI's."""
    if isinstance(error, DaqError):
        return status_codes.explain(error.error_code, str(error))
    return str(error)


@contextmanager
def translate_errors(context: str) -> Iterator[None]:
    """Turns NI's exceptions into a `RigError` whose message begins with `context`.

    Wrap all of a set-up in it: some mistakes show only at a task's verify, commit or start.
    """
    try:
        yield
    except (DaqError, DaqFunctionNotSupportedError) as error:
        raise RigError(f"{context}: {explain_error(error)}") from None


def catch_error(action: Callable[[], None]) -> Exception | None:
    """Calls `action`, and returns any exception instead of raising it.

    On the way to a safe output, each step must be tried whatever went wrong with the one before.
    """
    try:
        action()
    except Exception as error:
        return error
    return None
