from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def export(
    log: common.LogArgument,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE", help="A name ending in .csv or .mat.")],
) -> None:
    """Write a log's signals as CSV or MAT.

    Example: rtctl export run.h5 -o run.csv
    """
    from rtctl.log.export import export

    for warning in export(common.read_log(log), output):
        common.warn(warning)
    common.say(f"wrote {output}")
