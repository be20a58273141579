from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError


def set(
    changes: Annotated[
        list[str],
        typer.Argument(metavar="KEY=VALUE...", help="Applied together, between two ticks."),
    ],
    run: common.RunOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Change gains or signals of a live run, or tighten its limits.

    Keys are those of the experiment file, such as axes.x.reference or blocks.drive.kp.

    Example: rtctl set controller.L=0.6
    """
    from rtctl.runner.live.client import find_run, send_change

    if stray := [change for change in changes if "=" not in change]:
        raise InputError(
            f"{stray[0]}: is not KEY=VALUE: write it without spaces, like controller.L=0.5 or reference=9mm"
        )
    facts = send_change(find_run(run), changes)
    common.answer(f"changed at tick {facts['tick']} (t = {facts['time']:.4f} s)", facts, as_json)
