import sys
from typing import Annotated

import typer

from rtctl import stopping
from rtctl.cli import common
from rtctl.errors import UNSAFE, RigError

_PROMPT = 1.0  # s after which an emergency stop that is not confirmed says so
_PATIENCE = 10.0  # s that a run may take to end, beyond its park


def stop(
    context: typer.Context,
    run: common.RunOption = None,
    now: Annotated[
        bool,
        typer.Option(
            "--now",
            help="Emergency stop: the safe output at once. Without --run, for all your runs.",
        ),
    ] = False,
) -> None:
    """Park and end a live run, or cancel one that is starting.

    Example: rtctl stop
    """
    if sys.platform != "linux":
        raise RigError("a live run needs Linux, so there is none to stop")
    # `main` has asked already; a run that was launched a moment ago may only have appeared since.
    asked = [*(context.obj or ()), *stopping.ask_runs(stopping.ABORT, run)] if now else []
    if not asked:
        runs = [file.facts for file in _one_each(list(stopping.run_files()))]
        if not runs:
            _report_killed()
        chosen = runs[stopping.choose_run(runs, run)]
        asked = stopping.ask_runs(
            stopping.ABORT if now else stopping.STOP, str(chosen["supervisor"])
        )
    if not all([_report(file, now) for file in _one_each(asked)]):  # noqa: C419  (each must be reported)
        raise typer.Exit(common.FAULT)


def _one_each(files: list[stopping.RunFile]) -> list[stopping.RunFile]:
    """A ring stands in for the ticket of the same process."""
    rings = {file.path: file for file in files if not file.starting}
    begun = {file.facts["supervisor"] for file in rings.values()}
    tickets = {
        file.path: file for file in files if file.starting and file.facts["supervisor"] not in begun
    }
    return [*rings.values(), *tickets.values()]


def _report_killed() -> None:
    killed = [
        file
        for file in stopping.run_files(killed=True)
        if file.read("written") and not file.read("safe")
    ]
    for facts in (file.facts for file in killed):
        mend = f"or use `rtctl safe --rig FILE`. Then `rtctl recover {facts['log']}`"
        common.say(
            f"you have no live run, but {facts['name']} was killed. {UNSAFE}, {mend}",
            style="bold red",
        )
    if killed:
        raise typer.Exit(common.FAULT)
    # A run that could not write its safe output, or whose log has been recovered, has left no ring.
    from rtctl.runner.paced.held_pins import abandoned_pins, describe

    if abandoned := abandoned_pins():
        common.say(f"you have no live run, but {UNSAFE}. {describe(abandoned)}", style="bold red")
        raise typer.Exit(common.FAULT)


def _report(file: stopping.RunFile, now: bool) -> bool:
    """Waits for as long as a park takes. Gives whether all went well."""
    facts = file.facts
    name = facts["name"]
    if not file.starting:
        file.await_end(_PROMPT)
        if now and file.read("written") and not file.read("safe") and not file.ended:
            common.say(f"{name}: has not answered yet: switch the amplifier off", style="bold red")
        file.await_end(_PATIENCE + facts["reserve"] / facts["rate"])
    if file.starting or (file.read("safe") and not file.read("written")):
        common.say(f"{name} was cancelled before it began")
        return True
    if not file.read("safe"):
        # A loop that has not started has the id 0, which to `kill` means the caller's whole group.
        both = f"{facts['supervisor']} {file.read('loop_process') or ''}".strip()
        first = (
            ""
            if file.ended
            else f"resume the run if it is suspended (`fg`), or `kill -9 {both}` and "
        )
        common.say(f"{name}: {UNSAFE}. Then {first}use `rtctl safe --rig FILE`", style="bold red")
        return False
    if not file.read("in_order"):
        common.say(
            f"{name}: the output is safe, but the run did not end in order: see `rtctl show`",
            style="bold red",
        )
        return False
    common.say(f"{name} has ended; its log is {file.facts['log']}")
    return True
