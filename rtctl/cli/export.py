from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def export(
    log: common.LogArgument,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FILE", help="A name ending in .csv or .mat.")
    ],
    salvage: Annotated[
        bool,
        typer.Option(
            "--salvage", help="Of a damaged log, write what is whole, and NaN for the rest."
        ),
    ] = False,
    force: common.ForceOption = False,
) -> None:
    """Write a log's signals as CSV or MAT.

    Example: rtctl export run.h5 -o run.csv
    """
    from rtctl.log.export import export
    from rtctl.log.model import Recording
    from rtctl.log.reader import salvaged

    recording: Recording = common.read_log(log)
    losses: list[str] = []
    if salvage:
        recording, losses = salvaged(recording)
    for warning in losses + export(recording, output):
        common.warn(warning)
    common.say(f"wrote {output}")
