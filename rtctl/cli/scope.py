"""`rtctl scope`: opens the scope's window on a live run or a saved log."""

from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import options


def scope(
    log: Annotated[
        Path | None, typer.Argument(metavar="[LOG]", help="A saved log. Else the live run.")
    ] = None,
    run: options.RunOption = None,
    axis: Annotated[
        str | None, typer.Option(metavar="NAME", help="Open on this axis. Else the first.")
    ] = None,
    signal: Annotated[str | None, typer.Option(metavar="NAME", help="Open on this signal.")] = None,
    # The process id of the `rtctl run --scope` that started this scope.
    follow: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Watch a live run and turn its gains, or browse a saved log.

    Example: rtctl scope
    """
    from rtctl.runner.live import client, feeds, scope_process
    from rtctl.runner.paced.shared_run import SharedRun
    from rtctl.system.scheduling import away_from, become_background

    if follow is None:  # otherwise the run has checked it
        scope_process.require_window()
    from rtctl.views.scope import show

    if log is not None:
        show(feeds.log_feed(options.read_log(log)), axis, signal)
        return
    if follow is not None:
        ring = scope_process.wait_for_run(follow)
    else:
        ring = SharedRun.attach(Path(client.find_run(run).path))
    if ring is None:
        return
    # Drawing must not take time from the loop or from the supervisor.
    become_background()
    with away_from(ring.exchange.core):
        show(feeds.LiveFeed(ring), axis, signal)
