"""What `autotune` and `learn` share: following their runs, and their exit status."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtctl.cli import common

if TYPE_CHECKING:
    from rtctl.commissioning.series import Series
    from rtctl.runner.engine.progress import Audience

FolderOption = Annotated[
    Path, typer.Option("-o", "--output", metavar="DIR", help="The folder for all that it writes.")
]
FastOption = Annotated[bool, typer.Option("--fast", help="Drop the pacing. Simulated rigs only.")]


def watched_series(folder: Path, fast: bool) -> "Series":
    from rtctl.commissioning.series import Series, Watcher
    from rtctl.runner.engine.progress import Audience
    from rtctl.views.status import StatusLine

    said: set[str] = set()

    def warn_once(warning: str) -> None:
        if warning not in said:
            said.add(warning)
            common.warn(warning)

    @contextmanager
    def watched(name: str) -> Iterator["Audience"]:
        if fast:  # it is over before a line could be read
            yield Audience(warn_once)
            return
        with StatusLine(name, common.console()) as status:
            yield Audience(warn_once, status.rehearsing, status)

    return Series(folder, fast, Watcher(common.say, warn_once, watched))


def facts_of(outcome: Any) -> dict[str, Any]:
    facts = {
        key: str(value) if isinstance(value, Path) else value
        for key, value in asdict(outcome).items()
    }
    return facts | {"logs": list(map(str, outcome.logs))}


def conclude(table: Any, facts: dict[str, Any], series: "Series", as_json: bool) -> None:
    status = {"failed": common.DID_NOT_HOLD, "tripped": common.FAULT, "fault": common.FAULT}.get(
        facts["status"], 0
    )
    if status and (as_json or not common.console("stdout").is_terminal):
        common.say(f"{facts['status']}: {facts['reason']}", style="bold red")
    common.answer(table, facts, as_json, warned=True)
    raise typer.Exit(status or (0 if series.signum is None else 128 + series.signum))
