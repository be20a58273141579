from typing import Annotated

import typer

from rtctl.cli import common


def set(
    changes: Annotated[list[str], typer.Argument(metavar="KEY=VALUE...", help="Applied together, between two ticks.")],
    run: common.RunOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Change gains or signals of a live run, or tighten its limits.

    Example: rtctl set controller.L=0.6
    """
    from rtctl.runner.remote import find_run, send_change

    facts = send_change(find_run(run), changes)
    common.answer(f"changed at tick {facts['tick']} (t = {facts['time']:.4f} s)", facts, as_json)
