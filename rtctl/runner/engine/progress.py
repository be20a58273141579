"""Tells whoever is watching how a run is going."""

import logging
import signal
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from rtctl.log.layout import qualified
from rtctl.log.model import PHASES, Header, of_axis, warnings_in
from rtctl.runner.engine.interrupts import Interrupts
from rtctl.views.status import AxisProgress, Progress


def log_warning(text: str) -> None:
    """For a script. Unless it has set up logging, this reaches standard error."""
    logging.getLogger("rtctl").warning("warning: %s", text)


@dataclass
class Audience:
    on_warning: Callable[[str], None] = log_warning
    on_rehearsal: Callable[[int, int], None] = lambda done, total: None
    on_progress: Callable[[Progress], None] = lambda progress: None
    warnings: list[str] = field(default_factory=list)  # those given so far
    hears_guards: bool = True

    def warn(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            if warning not in self.warnings:
                self.warnings.append(warning)
                self.on_warning(warning)

    def report(
        self, header: Header, row: Any, ticks: int, late: int, interrupts: Interrupts
    ) -> None:
        axes = []
        for axis in header.layout.axes:
            own = of_axis(row, axis.name)
            limits = header.revisions[0].records[qualified(axis.name, "limits")][0]
            reach = max(abs(limits["reading_min"]), abs(limits["reading_max"]))
            axes.append(
                AxisProgress(
                    axis, float(own["position"]), float(own["error"]), float(own["velocity"]), reach
                )
            )
        simulated = header.attributes["simulated"]
        try:
            self.warn(warnings_in(header) if self.hears_guards else ())
            self.on_progress(
                Progress(
                    row["tick"] / ticks,
                    PHASES[row["phase"]],
                    float(row["time"]),
                    axes,
                    late,
                    simulated,
                )
            )
        except OSError as error:  # nobody is watching any more
            if interrupts.signum is None:
                interrupts.on_signal(
                    signal.SIGPIPE if isinstance(error, BrokenPipeError) else signal.SIGHUP
                )
