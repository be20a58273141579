"""The scope as a process: what it needs, starting it beside a run, and attaching it."""

import os
import re
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

from rtctl.errors import RigError
from rtctl.runner.paced.shared import SharedRun, live_runs

_PROBE = "from PySide6.QtWidgets import QApplication; QApplication([])"


def require_window() -> None:
    """Qt aborts the process that cannot open a display, so another process tries first."""
    if not (find_spec("pyqtgraph") and find_spec("PySide6")):
        raise RigError("the scope needs the scope extra: pip install pyqtgraph PySide6-Essentials")
    named = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, named)):
        raise RigError(
            "the scope needs a display: use a desktop or `ssh -X`, or draw the log with `rtctl plot`"
        )
    probe = subprocess.run(
        [sys.executable, "-P", "-c", _PROBE], capture_output=True, text=True, errors="replace"
    )
    if probe.returncode:
        if missing := missing_libraries():
            packages = " ".join(dict.fromkeys(map(_package, missing)))
            raise RigError(
                f"the scope needs {', '.join(missing)}: on Debian or Ubuntu, `sudo apt install {packages}`"
            )
        said = probe.stderr.strip().splitlines() or ["no reason given"]
        raise RigError(
            f"Qt cannot open a window ({said[-1] if 'Error' in said[-1] else said[0]}): check DISPLAY"
        )


def missing_libraries() -> list[str]:
    """Those of the system that Qt's widgets, and its plug-in for this display, are linked to."""
    spec, wanted = (
        find_spec("PySide6"),
        os.environ.get("QT_QPA_PLATFORM") or ("xcb" if os.environ.get("DISPLAY") else "wayland"),
    )
    qt = Path(spec.origin or "").parent / "Qt" if spec else Path()
    files = [
        *qt.glob("lib/libQt6Widgets.so*"),
        *(path for path in qt.glob("plugins/platforms/*.so") if wanted in path.name),
    ]
    if not (files and shutil.which("ldd")):
        return []
    listed = subprocess.run(
        ["ldd", *files], capture_output=True, text=True, errors="replace"
    ).stdout
    return sorted(set(re.findall(r"(\S+) => not found", listed)))


def _package(library: str) -> str:
    """By Debian's rule for their names."""
    name, _, version = library.lower().partition(".so.")
    return "libglib2.0-0" if name.endswith("-2.0") else f"{name}{'-' * name[-1].isdigit()}{version}"


def launch() -> None:
    """It waits for this process's run, and stays open after it."""
    require_window()
    words = [sys.executable, "-P", "-m", "rtctl", "scope", "--follow", str(os.getpid())]
    nowhere = subprocess.DEVNULL
    subprocess.Popen(words, stdin=nowhere, stdout=nowhere, stderr=nowhere, start_new_session=True)


def await_run(supervisor: int) -> SharedRun | None:
    """None if that process, our parent, ends without a first tick."""
    while os.getppid() == supervisor:
        for run in live_runs():
            if run.facts["supervisor"] == supervisor and run.exchange.written:
                return run
        time.sleep(0.05)
    return None
