"""NI's C library, as the `nidaqmx` package has loaded it. Every private name of that package is used here alone."""

import ctypes
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import nidaqmx
import nidaqmx.system
from nidaqmx.errors import (
    DaqError,
    DaqFunctionNotSupportedError,
    DaqNotFoundError,
    DaqNotSupportedError,
)

from rtctl.contract import RigError
from rtctl.realtime.clock import Clock
from rtctl_nidaq.messages import meaning

_PACKAGE_MEND = (
    "this version of the nidaqmx package does not suit rtctl: pip install 'nidaqmx>=1.7,<1.8'"
)
IN_THE_TICK = {  # by their field of `Wires`
    "read": "ReadAnalogScalarF64",
    "write": "WriteAnalogScalarF64",
    "wait": "WaitForNextSampleClock",
    "control_watchdog": "ControlWatchdogTask",
    "read_several": "ReadAnalogF64",
    "write_several": "WriteAnalogF64",
    "read_counter": "ReadCounterScalarU32",
    "read_line": "ReadDigitalScalarU32",
    "write_line": "WriteDigitalScalarU32",
}
_NEEDED = (
    *IN_THE_TICK.values(),
    "SetRealTimeConvLateErrorsToWarnings",
    "SetRealTimeWaitForNextSampClkWaitMode",
)
_LOADING_PATIENCE = 30.0  # s
# Without the package, whose import takes ten times as long. An exception is for the real loading to report.
_TRY_LOADING = """
import ctypes, ctypes.util, resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
try:
    library = ctypes.CDLL(ctypes.util.find_library("nidaqmx"))
    library.DAQmxGetSystemInfoAttribute(0x1272, ctypes.byref(ctypes.c_uint32()))
except Exception:
    pass
"""


@cache
def _try_loading_in_a_child() -> None:
    """NI's library aborts the process that loads it when its kernel modules do not fit the running kernel."""
    if sys.platform != "linux":
        return
    words = [sys.executable, "-I", "-S", "-c", _TRY_LOADING]
    try:
        child = subprocess.run(
            words, stdin=subprocess.DEVNULL, capture_output=True, timeout=_LOADING_PATIENCE
        )
    except subprocess.TimeoutExpired:
        raise RigError("NI's library hangs when it is loaded: restart the PC") from None
    if child.returncode != 0:
        said = " ".join((child.stdout + child.stderr).decode(errors="replace").split())[-300:]
        raise RigError(
            f"NI's library crashes when it is loaded ({said or f'status {child.returncode}'}), as it does after "
            "an update of the kernel: run `sudo dkms autoinstall`, and restart the PC"
        )


def _functions() -> Any:
    """From the package's own importer, so that handles and functions belong to the same library."""
    _try_loading_in_a_child()
    try:
        return import_module("nidaqmx._lib").lib_importer.windll
    except (AttributeError, ImportError):
        raise RigError(_PACKAGE_MEND) from None
    except (DaqNotFoundError, DaqNotSupportedError, OSError):
        raise RigError(
            "NI's driver is not installed: install NI-DAQmx from ni.com, or name a simulated rig"
        ) from None


def load() -> str:
    """Gives the driver's version. Finding the library starts processes, so this comes before any task."""
    for name in _NEEDED:
        if not address(name):
            raise RigError(f"this NI-DAQmx lacks DAQmx{name}: upgrade it")
    with translated("asking for the driver's version"):
        return ".".join(map(str, nidaqmx.system.System.local().driver_version))


def _find(name: str) -> int:
    try:
        return ctypes.cast(getattr(_functions(), name), ctypes.c_void_p).value or 0
    except DaqFunctionNotSupportedError:
        return 0


def address(name: str) -> int:
    return _find(f"DAQmx{name}")


def handle(task: Any) -> int:
    raw = getattr(task, "_handle", None)
    if not isinstance(raw, ctypes.c_void_p) or not raw.value:
        raise RigError(_PACKAGE_MEND)
    return raw.value


def set_real_time(task: Any, name: str, value: int) -> None:
    """The package wraps none of these. Its function objects are shared, so we use a prototype of our own."""
    setter = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int32)(
        address(f"SetRealTime{name}")
    )
    if (status := setter(handle(task), value)) < 0:
        raise last_error(status)


def reset_real_time(task: Any, name: str) -> None:
    """Back to its default, after which the card no longer judges it."""
    function = address(f"ResetRealTime{name}")
    if not function:
        raise RigError(f"this NI-DAQmx lacks DAQmxResetRealTime{name}: upgrade it")
    if (status := ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p)(function)(handle(task))) < 0:
        raise last_error(status)


def last_error(status: int) -> DaqError:
    """For a call that has just failed on this thread: NI's extended text says which setting or channel it was."""
    text = ctypes.create_string_buffer(2048)
    if function := address("GetExtendedErrorInfo"):
        ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.c_uint32)(function)(
            text, len(text)
        )
    return DaqError(text.value.decode(errors="replace") or describe(status), status)


def describe(status: int) -> str:
    """NI's own words."""
    text = ctypes.create_string_buffer(2048)
    prototype = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int32, ctypes.c_char_p, ctypes.c_uint32)
    if function := address("GetErrorString"):
        prototype(function)(status, text, len(text))
    return text.value.decode(errors="replace")


def clock() -> Clock:
    """The system's, unless the library is a stand-in that keeps a virtual time."""
    is_virtual = _find("StandInIsVirtual")
    if is_virtual and ctypes.CFUNCTYPE(ctypes.c_int32)(is_virtual)():
        return Clock(read=_find("StandInReadClock"), sleep=_find("StandInSleep"))
    return Clock()


@contextmanager
def translated(doing: str) -> Iterator[None]:
    """Some mistakes only show at verify, commit or start, so all of set-up goes inside."""
    try:
        yield
    except DaqError as error:
        raise RigError(f"{doing}: {meaning(error.error_code, str(error))}") from None
    except DaqFunctionNotSupportedError as error:
        raise RigError(f"{doing}: {error}") from None
