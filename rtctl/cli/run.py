"""`rtctl run`: runs an experiment with a status line, and prints its summary.

The docstring of `run` is the command's help. Imports stand inside the functions, so that other
commands do not wait for them. The run itself is in `rtctl.runner.run`.
"""

from typing import TYPE_CHECKING, Annotated

import typer

from rtctl.cli import exit_status, options, printing
from rtctl.errors import InputError
from rtctl.system.signals import EXIT_STATUS_BASE

if TYPE_CHECKING:
    from rtctl.runner.engine.result import Result


def run(
    config: options.ConfigArgument,
    rig: options.RigOption = None,
    fast: Annotated[
        bool, typer.Option("--fast", help="Drop the pacing. Simulated rigs only.")
    ] = False,
    overrides: options.SetOption = None,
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
    as_json: options.JsonOption = False,
) -> None:
    """Run an experiment and log every tick.

    Ctrl-C parks; a second Ctrl-C goes safe at once.

    Example: rtctl run configs/chirp_chosm.yaml --set controller.L=0.8
    """
    from rtctl.runner.engine.progress import ProgressListener
    from rtctl.runner.run import run_with_listener
    from rtctl.views.progress import StatusLine

    experiment = options.load_experiment(config, rig, overrides)
    if note:
        experiment = experiment.with_note(note)
    if scope:
        from rtctl.runner.live.scope_process import launch_scope

        if fast:
            raise InputError(
                "--scope: has nothing to follow with --fast: "
                "drop one, or open the log with `rtctl scope LOG`"
            )
        launch_scope()
    with StatusLine(experiment.name, printing.console()) as status:
        listener = ProgressListener(printing.warn, status.show_rehearsal, status)
        result, signum = run_with_listener(
            experiment, output, fast=fast, rehearsal=not no_rehearsal, listener=listener
        )
    if result is not None:  # there is none if a signal came before the first tick
        _report(result, as_json, was_interrupted=signum is not None)
    if signum is not None:
        raise typer.Exit(EXIT_STATUS_BASE + signum)


def _report(result: "Result", as_json: bool, *, was_interrupted: bool) -> None:
    """Prints the summary. Ends the command if the run failed, or an expectation did not hold."""
    from rtctl.runner.engine.result import summarise
    from rtctl.views.summary_table import summary_table

    has_failed = result.status not in ("completed", "stopped")
    user_sees_table = not as_json and printing.console("stdout").is_terminal
    if has_failed and not user_sees_table:  # the table has the reason, but may have been redirected
        printing.print_message(f"{result.status}: {result.stop_reason}", style="bold red")
    summary = summarise(result)
    # The listener has already printed the warnings.
    printing.print_result(summary_table(summary), summary.as_json(), as_json, warned=True)
    if has_failed:
        raise typer.Exit(exit_status.FAULT)
    all_held = all(expectation.held for expectation in summary.expectations)
    if result.status == "completed" and not was_interrupted and not all_held:
        raise typer.Exit(exit_status.DID_NOT_HOLD)
