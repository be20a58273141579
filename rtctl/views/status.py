"""A run's progress on the terminal."""

import errno
import select
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import NamedTuple, Self

from rich import progress
from rich.console import Console

from rtctl.errors import printable
from rtctl.log.display import shown_as
from rtctl.log.layout import AxisLayout

_LINE_INTERVAL = 5.0  # s between lines, where there is no terminal to redraw
_PATIENCE = 1.0  # s before the first line of a rehearsal


class AxisProgress(NamedTuple):
    axis: AxisLayout
    position: float
    error: float
    velocity: float
    reach: float = 0.0  # the largest position, which chooses the unit

    def text(self, width: int) -> str:
        """`width` is that of the longest axis's name. An axis without one goes by the symbol of its position."""
        unit = self.axis.position_unit
        position = f"{self.axis.name or 'y':<{width}} {self._aligned(self.position, unit, '6.3f')}"
        if self.axis.has_reference:
            return f"{position}  e {self._aligned(self.error, unit, '+6.3f')}"
        return f"{position}  at {self._aligned(self.velocity, f'{unit}/s', '+6.2f')}"

    def _aligned(self, value: float, unit: str, form: str) -> str:
        factor, name = shown_as(unit, self.reach)
        return f"{factor * value:{form}} {name}"


class Progress(NamedTuple):
    share: float
    phase: str
    time: float
    axes: list[AxisProgress]
    late: int
    simulated: bool


class StatusLine:
    """Call it with each `Progress`. It raises `OSError` once the terminal or pipe is closed."""

    def __init__(self, name: str, console: Console) -> None:
        self._name = printable(name)
        self._console = console
        self._next_line = 0.0
        self._next_rehearsal_line = time.monotonic() + _PATIENCE
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", style="bold", markup=False),
            progress.BarColumn(bar_width=None),
            progress.TextColumn("{task.fields[state]}", markup=False),
            console=console,
            auto_refresh=False,
            transient=True,
            expand=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task("starting", total=1.0, state="")

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._bar.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def rehearsing(self, done: int, total: int) -> None:
        share = done / total
        if self._console.is_terminal:
            self._bar.update(
                self._task,
                description="rehearsing",
                completed=share,
                state=f"{share:4.0%}",
                refresh=True,
            )
        elif time.monotonic() >= self._next_rehearsal_line:
            self._next_rehearsal_line = time.monotonic() + _LINE_INTERVAL
            self._console.print(f"{self._name} rehearsing {share:4.0%}")

    def __call__(self, now: Progress) -> None:
        _check_listeners()
        label = "SIMULATED" if now.simulated else "HARDWARE"
        when = f"{now.phase:<10} {now.time:5.1f} s"
        width = max(len(each.axis.name) for each in now.axes)
        axes = [each.text(width) for each in now.axes]
        if self._console.is_terminal:
            lines = [
                f"{when}  {axes[0]}  late {now.late}",
                *(f"{'':{len(when)}}  {axis}" for axis in axes[1:]),
            ]
            self._bar.update(
                self._task,
                description=label,
                completed=now.share,
                state="\n".join(lines),
                refresh=True,
            )
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LINE_INTERVAL
            self._console.print(
                f"{self._name} {label} {now.share:4.0%} {when}  {'  '.join(axes)}  late {now.late}"
            )


def _check_listeners() -> None:
    if not hasattr(select, "poll"):
        return
    poll = select.poll()
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream is not None:
            poll.register(stream, 0)
    for _, event in poll.poll(0):
        code = errno.EIO if event & select.POLLHUP else errno.EPIPE
        raise OSError(code, "nobody is listening")


@contextmanager
def counter(title: str, console: Console) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with how many of how many are done."""
    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn())
    bar = progress.Progress(
        title, *columns, console=console, transient=True, disable=not console.is_terminal
    )
    task, next_line = bar.add_task("", total=None), time.monotonic() + _LINE_INTERVAL

    def count(done: int, total: int) -> None:
        nonlocal next_line
        bar.update(task, completed=done, total=total)
        if not console.is_terminal and time.monotonic() >= next_line:
            next_line = time.monotonic() + _LINE_INTERVAL
            console.print(f"{title} {done}/{total}")

    with bar:
        yield count
