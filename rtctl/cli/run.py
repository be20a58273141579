from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError


def run(
    config: common.ConfigArgument,
    rig: common.RigOption = None,
    fast: Annotated[
        bool, typer.Option("--fast", help="Drop the pacing. Simulated rigs only.")
    ] = False,
    overrides: common.SetOption = None,
    output: Annotated[
        str | None,
        typer.Option(
            "-o", "--output", metavar="LOG", help="The log, or a folder for it. Else runs/."
        ),
    ] = None,
    no_rehearsal: Annotated[
        bool, typer.Option("--no-rehearsal", help="Run even if the model says that it would trip.")
    ] = False,
    scope: Annotated[bool, typer.Option("--scope", help="Open the scope on this run.")] = False,
    note: Annotated[
        str | None, typer.Option("--note", metavar="TEXT", help="Keep this remark in the log.")
    ] = None,
    as_json: common.JsonOption = False,
) -> None:
    """Run an experiment and log every tick.

    Ctrl-C parks; a second Ctrl-C goes safe at once.

    Example: rtctl run configs/chirp_chosm.yaml --set controller.L=0.8
    """
    from rtctl.runner.engine.progress import Audience
    from rtctl.runner.engine.result import summarise
    from rtctl.runner.run import run_watched
    from rtctl.views.run_summary import summary_table
    from rtctl.views.status import StatusLine

    experiment = common.load_experiment(config, rig, overrides)
    if note:
        experiment = experiment.with_note(note)
    if scope:
        from rtctl.runner.live.scope_process import launch

        if fast:
            raise InputError(
                "--scope: has nothing to follow with --fast: drop one, or open the log with `rtctl scope LOG`"
            )
        launch()
    with StatusLine(experiment.name, common.console()) as status:
        audience = Audience(common.warn, status.rehearsing, status)
        result, signum = run_watched(
            experiment, output, fast=fast, rehearsal=not no_rehearsal, audience=audience
        )
    if result is not None:
        failed = result.status not in ("completed", "stopped")
        if failed and (as_json or not common.console("stdout").is_terminal):
            common.say(f"{result.status}: {result.stop_reason}", style="bold red")
        summary = summarise(result)
        common.answer(summary_table(summary), summary.as_json(), as_json, warned=True)
        if failed:
            raise typer.Exit(common.FAULT)
        if (
            signum is None
            and result.status == "completed"
            and not all(entry.held for entry in summary.expectations)
        ):
            raise typer.Exit(common.DID_NOT_HOLD)
    if signum is not None:
        raise typer.Exit(128 + signum)
