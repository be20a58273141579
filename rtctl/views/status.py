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

_LINE_INTERVAL = 5.0  # s between lines, where there is no terminal to redraw
_PATIENCE = 1.0  # s before the first line of a rehearsal


class Progress(NamedTuple):
    share: float
    phase: str
    time: float
    position: float
    error: float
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

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def rehearsing(self, done: int, total: int) -> None:
        share = done / total
        if self._console.is_terminal:
            self._bar.update(self._task, description="rehearsing", completed=share, state=f"{share:4.0%}", refresh=True)
        elif time.monotonic() >= self._next_rehearsal_line:
            self._next_rehearsal_line = time.monotonic() + _LINE_INTERVAL
            self._console.print(f"{self._name} rehearsing {share:4.0%}")

    def __call__(self, now: Progress) -> None:
        _check_listeners()
        label = "SIMULATED" if now.simulated else "HARDWARE"
        state = (
            f"{now.phase:<10} {now.time:5.1f} s  y {1e3 * now.position:6.3f} mm  "
            f"e {1e3 * now.error:+6.3f} mm  late {now.late}"
        )
        if self._console.is_terminal:
            self._bar.update(self._task, description=label, completed=now.share, state=state, refresh=True)
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LINE_INTERVAL
            self._console.print(f"{self._name} {label} {now.share:4.0%} {state}")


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
    bar = progress.Progress(title, *columns, console=console, transient=True, disable=not console.is_terminal)
    task, next_line = bar.add_task("", total=None), time.monotonic() + _LINE_INTERVAL

    def count(done: int, total: int) -> None:
        nonlocal next_line
        bar.update(task, completed=done, total=total)
        if not console.is_terminal and time.monotonic() >= next_line:
            next_line = time.monotonic() + _LINE_INTERVAL
            console.print(f"{title} {done}/{total}")

    with bar:
        yield count
