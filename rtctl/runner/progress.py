"""Tells whoever is watching how a run is going."""

import signal
from collections.abc import Callable
from typing import Any

from rtctl.log.model import PHASES
from rtctl.runner.interrupts import Interrupts
from rtctl.views.status import Progress

Watcher = Callable[[Progress], None]


def report(watcher: Watcher | None, row: Any, ticks: int, late: int, simulated: bool, interrupts: Interrupts) -> None:
    if watcher is None:
        return
    time, position, offset = (float(row[name]) for name in ("time", "position", "error"))
    try:
        watcher(Progress(row["tick"] / ticks, PHASES[row["phase"]], time, position, offset, late, simulated))
    except OSError as error:  # nobody is watching any more
        if interrupts.signum is None:
            interrupts.on_signal(signal.SIGPIPE if isinstance(error, BrokenPipeError) else signal.SIGHUP)
