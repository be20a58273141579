"""`rtctl doctor`: prints whether this PC can run a rig."""

from typing import Annotated

import typer

from rtctl.cli import exit_status, options, printing
from rtctl.errors import InputError


def doctor(
    rig: options.RigOption = None,
    overrides: options.SetOption = None,
    rate: options.RateOption = "5 kHz",
    loop_back: Annotated[
        bool,
        typer.Option(
            "--loop-back",
            help="DRIVE each output, wired to an input, to measure gain, offset and delay.",
        ),
    ] = False,
    as_json: options.JsonOption = False,
) -> None:
    """Say whether this PC can run the rig, and what to fix.

    It drives no output, except with --loop-back, which asks first. The exit status is 2 if it
    finds a problem.

    Example: rtctl doctor --rig configs/rigs/nidaq.yaml
    """
    from rtctl.config.loading import load_rig
    from rtctl.runner.paced.doctor import diagnose
    from rtctl.views.diagnosis_table import diagnosis_table

    hertz = options.parse_rate(rate)
    loaded_rig = load_rig(rig or options.environment_rig(), hertz, overrides)
    if loop_back:
        _confirm_loop_back()
    diagnosis = diagnose(loaded_rig, hertz, loop_back=loop_back)
    table = diagnosis_table(diagnosis.rig_name, diagnosis.findings, can_run=diagnosis.can_run)
    printing.print_result(table, diagnosis.as_json(), as_json)
    if not diagnosis.can_run:
        raise typer.Exit(exit_status.BAD_INPUT)


def _confirm_loop_back() -> None:
    """Raises `InputError` unless the user types that the outputs are disconnected."""
    printing.print_message(
        "This drives every analogue output. Disconnect all that they drive, wire each to an input, "
        'and type "disconnected":'
    )
    try:
        reply = input()
    except (EOFError, OSError):
        reply = ""
    if reply.strip().lower() != "disconnected":
        raise InputError("--loop-back: not confirmed, so nothing was driven")
