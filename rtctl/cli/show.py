from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def show(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="One log to summarise, or several to compare.")],
    start: common.FromOption = None,
    end: common.ToOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Summarise a log, or compare several.

    Example: rtctl show chosm.h5 pid.h5 --from "15 s"
    """
    from rtctl.runner.engine.result import summarise
    from rtctl.views.reports import comparison_table
    from rtctl.views.summary import summary_table

    summaries = [summarise(common.read_log(log), common.time_span(start, end)) for log in logs]
    if len(summaries) == 1:
        common.answer(summary_table(summaries[0]), summaries[0], as_json, warned=True)
    else:
        common.answer(comparison_table(summaries), {"runs": summaries}, as_json)
