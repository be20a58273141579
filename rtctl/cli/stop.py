"""`rtctl stop`: asks runs to end, waits for them, and says whether their outputs are safe."""

from typing import Annotated

import typer

from rtctl import stopping
from rtctl.cli import exit_status, options, printing
from rtctl.errors import UNSAFE_MESSAGE, RigError, command_word
from rtctl.stopping import RunFile
from rtctl.system.support import PACED_RUNS_SUPPORTED

_CONFIRMATION_TIMEOUT = 1.0  # s after which an emergency stop that is not confirmed says so
_END_TIMEOUT = 10.0  # s that a run may take to end, beyond its park


def stop(
    context: typer.Context,
    run: options.RunOption = None,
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
    if not PACED_RUNS_SUPPORTED:
        raise RigError("a live run needs Linux or Windows, so there is none to stop")
    asked: list[RunFile] = []
    if now:
        # `main` has asked already, but a run launched a moment ago may have appeared since.
        asked += context.obj or []
        asked += stopping.ask_runs(stopping.ABORT, run)
    if not asked:
        asked = _ask_one_run(stopping.ABORT if now else stopping.STOP, run)
    ended_well = [_wait_and_report(file, now) for file in _one_file_per_run(asked)]
    if not all(ended_well):
        raise typer.Exit(exit_status.FAULT)


def _ask_one_run(request: int, wanted: str | None) -> list[RunFile]:
    """Sends the request to the run called `wanted`, or to the only run. Returns its files."""
    runs = _one_file_per_run(list(stopping.run_files()))
    if not runs:
        _exit_if_left_unsafe()
    chosen = stopping.choose_run(runs, wanted)
    # By its process, since it may trade its ticket for a ring at any moment.
    return stopping.ask_runs(request, str(chosen.identity.supervisor))


def _one_file_per_run(files: list[RunFile]) -> list[RunFile]:
    """Drops repeated files, and the ticket of any process that has a ring among them."""
    unique = {file.path: file for file in files}.values()
    rings = [file for file in unique if not file.is_ticket]
    with_ring = {ring.identity.supervisor for ring in rings}
    tickets = [
        file for file in unique if file.is_ticket and file.identity.supervisor not in with_ring
    ]
    return rings + tickets


def _exit_if_left_unsafe() -> None:
    """Ends the command with a fault if a dead run may have left an output driven."""
    killed = [
        ring for ring in stopping.run_files(killed=True) if ring.has_ticked and not ring.is_safe
    ]
    for ring in killed:
        identity = ring.identity
        _alarm(
            f"you have no live run, but {identity.name} was killed. {UNSAFE_MESSAGE}, "
            "or use `rtctl safe --rig FILE`. "
            f"Then `rtctl recover {command_word(identity.log)}`"
        )
    if killed:
        raise typer.Exit(exit_status.FAULT)

    # A run that could not write its safe output, or whose log has been recovered, has left no ring.
    from rtctl.runner.paced.held_pins import abandoned_pins, describe_held_pins

    abandoned = abandoned_pins()
    if abandoned:
        _alarm(f"you have no live run, but {UNSAFE_MESSAGE}. {describe_held_pins(abandoned)}")
        raise typer.Exit(exit_status.FAULT)


def _wait_and_report(file: RunFile, is_emergency: bool) -> bool:
    """Waits for the run to park. Returns whether the run ended safely and without a trip."""
    identity = file.identity
    name = identity.name
    if not file.is_ticket:
        file.wait_for_end(_CONFIRMATION_TIMEOUT)
        if is_emergency and file.has_ticked and not file.is_safe and not file.has_ended:
            _alarm(f"{name}: has not answered yet: switch the amplifier off")
        file.wait_for_end(_END_TIMEOUT + identity.park_time)
    if file.is_ticket or (file.is_safe and not file.has_ticked):
        printing.print_message(f"{name} was cancelled before it began")
        return True
    if not file.is_safe:
        _alarm(f"{name}: {UNSAFE_MESSAGE}. Then {_how_to_make_safe(file)}")
        return False
    if not file.ended_without_trip:
        _alarm(f"{name}: the output is safe, but the run did not end in order: see `rtctl show`")
        return False
    printing.print_message(f"{name} has ended; its log is {identity.log}")
    return True


def _how_to_make_safe(ring: RunFile) -> str:
    from rtctl.system.processes import kill_command

    remedy = "use `rtctl safe --rig FILE`"
    if ring.has_ended:
        return remedy
    process_ids = [ring.identity.supervisor]
    if ring.loop_process_id is not None:
        process_ids.append(ring.loop_process_id)
    kill = kill_command(process_ids)
    return f"resume the run if it is suspended, or `{kill}` and {remedy}"


def _alarm(text: str) -> None:
    printing.print_message(text, style="bold red")
