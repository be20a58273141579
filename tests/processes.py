"""Does to a test's own child processes what a user or the system would, on Linux and on Windows."""

import ctypes
import os
import select
import signal
import sys
import tempfile
from contextlib import suppress

import psutil

IS_WINDOWS = sys.platform == "win32"
KILLED_STATUS = 1 if IS_WINDOWS else -9  # of a child that `Popen.kill` has ended

PYTHON = sys.executable
if IS_WINDOWS and sys._base_executable != sys.executable:
    # A virtual environment's python.exe only starts the real one, and a test must reach that.
    PYTHON = sys._base_executable
    os.environ["__PYVENV_LAUNCHER__"] = sys.executable
if IS_WINDOWS:
    # Wine starts its desktop for whoever first asks. It must not pass for a child of a run.
    ctypes.WinDLL("user32").GetDesktopWindow()

_CONSOLE_EVENTS = {"SIGINT": 0, "SIGBREAK": 1, "close_console": 2}
_WM_QUERYENDSESSION = 0x11
_WM_ENDSESSION = 0x16
_WM_POWERBROADCAST = 0x218
_PBT_APMSUSPEND = 4


def shared_memory_folder():
    """Returns a temporary folder for RTCTL_SHM_DIR. Windows cannot remove it while it is mapped."""
    parent = None if IS_WINDOWS else "/dev/shm"
    return tempfile.TemporaryDirectory(prefix="pytest-", dir=parent, ignore_cleanup_errors=True)


def send(process, event):
    """Sends a signal, such as "SIGINT", or its counterpart on Windows."""
    if event == "SIGKILL":
        process.kill()
    elif event == "SIGSTOP":
        suspend(process)
    elif event == "SIGCONT":
        resume(process)
    elif IS_WINDOWS:
        _send_console_event(process.pid, _CONSOLE_EVENTS[event])
    else:
        process.send_signal(signal.Signals[event])


def ask_to_end(process):
    """Ends a run in order, if it is still there, and even if it is suspended."""
    if process.poll() is None:
        resume(process)
        send(process, "SIGBREAK" if IS_WINDOWS else "SIGTERM")


def have_ended(processes):
    return not any(map(is_alive, processes))


def is_alive(process):
    """Takes a `psutil.Process`."""
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def read_available(descriptor):
    """Returns what has come through a pipe or a terminal, without waiting. Raises `OSError`."""
    if IS_WINDOWS:
        import _winapi
        import msvcrt

        is_readable = _winapi.PeekNamedPipe(msvcrt.get_osfhandle(descriptor))[0]
    else:
        is_readable = select.select([descriptor], [], [], 0)[0]
    return os.read(descriptor, 1 << 16) if is_readable else b""


def kill(process_id):
    psutil.Process(process_id).kill()


def suspend(process):
    """Returns once all of a child's threads have stopped, so that it cannot answer a kill."""
    psutil.Process(process.pid).suspend()
    if not IS_WINDOWS:
        os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WNOWAIT)


def resume(process):
    with suppress(psutil.NoSuchProcess):
        psutil.Process(process.pid).resume()


def _send_console_event(process_id, event):
    """Starts `CtrlRoutine` on a new thread of the child, which is how Windows delivers the event.

    So the child needs no console, and no other process is affected.
    """
    import _winapi

    routine = ctypes.cast(ctypes.WinDLL("kernelbase").CtrlRoutine, ctypes.c_void_p)
    child = _winapi.OpenProcess(_winapi.PROCESS_ALL_ACCESS, False, process_id)
    thread = ctypes.WinDLL("kernel32").CreateRemoteThread(
        child, None, ctypes.c_size_t(0), routine, ctypes.c_void_p(event), 0, None
    )
    if thread:  # else the child is ending already
        _winapi.CloseHandle(thread)
    _winapi.CloseHandle(child)


def log_off(process_id):
    """Tells a process of rtctl's, and it alone, what Windows tells all when the user logs off.

    It returns when Windows would end that process.
    """
    _send_to_window(process_id, _WM_QUERYENDSESSION, 0)
    _send_to_window(process_id, _WM_ENDSESSION, 1)


def announce_sleep(process_id):
    """Returns when Windows would go to sleep."""
    _send_to_window(process_id, _WM_POWERBROADCAST, _PBT_APMSUSPEND)


def _send_to_window(process_id, message, detail):
    from rtctl.system.windows.session import WINDOW_TITLE

    user32 = ctypes.WinDLL("user32")
    owner = ctypes.c_uint32()
    window = 0
    while window := user32.FindWindowExW(None, window, None, WINDOW_TITLE):
        user32.GetWindowThreadProcessId(window, ctypes.byref(owner))
        if owner.value == process_id:
            user32.SendMessageW(window, message, ctypes.c_size_t(detail), None)
            return
