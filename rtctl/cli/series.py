"""What the commands `autotune` and `learn` share: following their runs, and their exit status."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from rtctl.cli import exit_status, printing
from rtctl.system.signals import EXIT_STATUS_BASE

if TYPE_CHECKING:
    from rich.table import Table

    from rtctl.commissioning.autotune.findings import Autotuned
    from rtctl.commissioning.learn.result import Learnt
    from rtctl.commissioning.series import Series

FolderOption = Annotated[
    Path, typer.Option("-o", "--output", metavar="DIR", help="The folder for all that it writes.")
]
FastOption = Annotated[
    bool, typer.Option("--fast", help="Run as fast as possible. For simulated rigs only.")
]

_EXIT_STATUSES = {
    "failed": exit_status.DID_NOT_HOLD,
    "tripped": exit_status.FAULT,
    "fault": exit_status.FAULT,
}


def series_on_terminal(folder: Path, fast: bool) -> "Series":
    """Returns a series that shows its progress, and gives each warning once."""
    from rtctl.commissioning.series import Series, SeriesListener
    from rtctl.runner.engine.progress import ProgressListener
    from rtctl.views.progress import StatusLine

    given_warnings: set[str] = set()

    def warn_once(warning: str) -> None:
        if warning not in given_warnings:
            given_warnings.add(warning)
            printing.warn(warning)

    @contextmanager
    def follow_run(name: str) -> Iterator[ProgressListener]:
        if fast:  # it is over before a line could be read
            yield ProgressListener(warn_once)
            return
        with StatusLine(name, printing.console()) as status:
            yield ProgressListener(warn_once, status.show_rehearsal, status)

    return Series(folder, fast, SeriesListener(printing.print_message, warn_once, follow_run))


def conclude(
    table: "Table", outcome: "Autotuned | Learnt", series: "Series", as_json: bool
) -> NoReturn:
    """Prints the outcome, and exits with its status."""
    code = _EXIT_STATUSES.get(outcome.status, 0)
    if code and (as_json or not printing.console("stdout").is_terminal):
        printing.print_message(f"{outcome.status}: {outcome.reason}", style="bold red")
    printing.print_result(table, _as_json(outcome), as_json, warned=True)
    if not code and series.signum is not None:
        code = EXIT_STATUS_BASE + series.signum
    raise typer.Exit(code)


def _as_json(outcome: "Autotuned | Learnt") -> dict[str, object]:
    keys = asdict(outcome)
    for name, value in keys.items():
        if isinstance(value, Path):
            keys[name] = str(value)
    keys["logs"] = [str(log) for log in outcome.logs]
    return keys
