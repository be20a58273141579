from typing import Annotated

import typer

from rtctl.cli import common


def stop(
    run: common.RunOption = None,
    now: Annotated[bool, typer.Option("--now", help="Write the safe output at once, without parking.")] = False,
) -> None:
    """Park and end a live run.

    Example: rtctl stop
    """
    from rtctl.runner.remote import await_end, find_run, request_stop

    live = find_run(run)
    request_stop(live, now=now)
    if problem := await_end(live):
        common.say(f"{live.facts['name']}: {problem}", style="bold red")
        raise typer.Exit(common.FAULT)
    common.say(f"{live.facts['name']} has ended; its log is {live.facts['log']}")
