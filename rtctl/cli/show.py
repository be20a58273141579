from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError


def show(
    logs: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="A log to summarise, or several to compare; or a record.")
    ],
    start: common.FromOption = None,
    end: common.ToOption = None,
    time: common.TimeColumn = None,
    rate: common.SamplingOption = None,
    time_unit: common.TimeUnitOption = None,
    units: common.UnitOption = None,
    decimal: common.DecimalOption = None,
    titles: common.TitlesOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Summarise a log, or compare several; or say how another program's record is read.

    Example: rtctl show chosm.h5 pid.h5 --from "15 s"
    """
    from rtctl.runner.engine.result import summarise
    from rtctl.views.reports import comparison_table
    from rtctl.views.summary import summary_table

    choices = common.record_choices(time, rate, time_unit, units, decimal, titles)
    if common.are_records(logs, choices):
        from rtctl.tables import read_table
        from rtctl.tables.description import describe
        from rtctl.views.records import record_text

        if start or end:
            raise InputError("--from and --to: are for a log, and a record is shown whole: drop them")
        facts = describe(read_table(logs, choices))
        common.answer(record_text(facts), facts, as_json)
        return
    summaries = [summarise(common.read_log(log), common.time_span(start, end)) for log in logs]
    if len(summaries) == 1:
        common.answer(summary_table(summaries[0]), summaries[0], as_json, warned=True)
    else:
        common.answer(comparison_table(summaries), {"runs": summaries}, as_json)
