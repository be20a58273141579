import os
from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def scope(
    log: Annotated[
        Path | None, typer.Argument(metavar="[LOG]", help="A saved log. Else the live run.")
    ] = None,
    run: common.RunOption = None,
    axis: Annotated[
        str | None, typer.Option(metavar="NAME", help="Open on this axis. Else the first.")
    ] = None,
    signal: Annotated[str | None, typer.Option(metavar="NAME", help="Open on this signal.")] = None,
    follow: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Watch a live run and turn its gains, or browse a saved log.

    Example: rtctl scope
    """
    from rtctl.runner.live import client, feeds, scope_process
    from rtctl.runner.paced.shared import SharedRun
    from rtctl.system import linux as system

    if follow is None:
        scope_process.require_window()
    from rtctl.views.scope import show

    if log is not None:
        show(feeds.log_feed(common.read_log(log)), axis, signal)
        return
    live = (
        SharedRun.look_at(Path(client.find_run(run).path))
        if follow is None
        else scope_process.await_run(follow)
    )
    if live:
        os.nice(10)
        with system.away_from(live.exchange.core):
            show(feeds.LiveFeed(live), axis, signal)
