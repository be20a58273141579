"""`rtctl set`: sends a change to a live run."""

from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import options, printing
from rtctl.errors import InputError


def set(
    changes: Annotated[
        list[str],
        typer.Argument(metavar="KEY=VALUE...", help="Applied together, between two ticks."),
    ],
    run: options.RunOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Change gains or signals of a live run, or tighten its limits.

    Keys are those of the experiment file, such as axes.x.reference or blocks.drive.kp.

    Example: rtctl set controller.L=0.6
    """
    from rtctl.runner.live.client import RunClient, find_run

    for change in changes:
        if "=" not in change:
            raise InputError(
                f"{change}: is not KEY=VALUE: "
                "write it without spaces, like controller.L=0.5 or reference=9mm"
            )
    ring = find_run(run)
    applied = RunClient(Path(ring.path), ring.identity.name).send_change(changes)
    text = f"changed at tick {applied.tick} (t = {applied.time:.4f} s)"
    printing.print_result(text, applied._asdict(), as_json)
