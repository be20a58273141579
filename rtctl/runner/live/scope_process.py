"""The scope as a process: checks that it can open, starts it beside a run, and finds that run."""

import os
import subprocess
import time
from importlib.util import find_spec
from pathlib import Path

from rtctl.errors import RigError
from rtctl.runner.paced.shared_run import SharedRun, live_runs
from rtctl.system import desktop
from rtctl.system.processes import is_parent_alive, start_python

_OPEN_DISPLAY_CODE = "from PySide6.QtWidgets import QApplication; QApplication([])"
_POLL_INTERVAL = 0.05  # s


def require_window() -> None:
    """Raises `RigError`, with the cause and its remedy, if the scope's window cannot be opened."""
    qt_package = find_spec("PySide6")
    if not qt_package or not find_spec("pyqtgraph"):
        raise RigError("the scope needs the scope extra: pip install pyqtgraph PySide6-Essentials")
    if not desktop.has_display():
        raise RigError(
            "the scope needs a display: "
            "use a desktop or `ssh -X`, or draw the log with `rtctl plot`"
        )
    # Qt aborts a process that cannot open the display, so another process tries first.
    nowhere = subprocess.DEVNULL
    trial = start_python(
        "-c", _OPEN_DISPLAY_CODE, stdin=nowhere, stdout=nowhere, stderr=subprocess.PIPE
    )
    _, complaint = trial.communicate()
    if trial.returncode == 0:
        return
    missing = desktop.missing_qt_libraries(Path(qt_package.origin or "").parent / "Qt")
    if missing:
        raise RigError(f"the scope needs {', '.join(missing)}: {desktop.install_hint(missing)}")
    reason = _failure_reason(complaint.decode(errors="replace"))
    raise RigError(f"Qt cannot open a window ({reason}): {desktop.DISPLAY_HINT}")


def _failure_reason(stderr: str) -> str:
    """Returns the last line of a Python traceback, or else the first line of Qt's complaint."""
    lines = stderr.strip().splitlines() or ["no reason given"]
    if "Error" in lines[-1]:
        return lines[-1]
    return lines[0]


def launch_scope() -> None:
    """Starts a scope that waits for this process's run, and stays open after it."""
    require_window()
    arguments = ("-m", "rtctl", "scope", "--follow", str(os.getpid()))
    nowhere = subprocess.DEVNULL
    start_python(*arguments, stdin=nowhere, stdout=nowhere, stderr=nowhere)


def wait_for_run(supervisor: int) -> SharedRun | None:
    """Returns the run of this process's parent after its first tick. None if the parent ends."""
    while is_parent_alive(supervisor):
        for run in live_runs():
            if run.description.supervisor == supervisor and run.exchange.written:
                return run
        time.sleep(_POLL_INTERVAL)
    return None
