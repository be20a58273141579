import os
import shutil
from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError

_MOST_ABREAST = 4  # logs. More get a row each


def show(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="A log, several, or a folder of them; or a record."),
    ],
    start: common.FromOption = None,
    end: common.ToOption = None,
    time: common.TimeColumn = None,
    rate: common.SamplingOption = None,
    time_unit: common.TimeUnitOption = None,
    units: common.UnitOption = None,
    decimal: common.DecimalOption = None,
    titles: common.TitlesOption = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Also write one row a log, as CSV."),
    ] = None,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Summarise a log, compare several, or list a folder; or say how another program's record is read.

    Example: rtctl show chosm.h5 pid.h5 --from "15 s"
    """
    from rtctl.runner.engine.result import summarise
    from rtctl.runner.listing import whole
    from rtctl.views.run_summary import comparison_table, summary_table

    choices = common.record_choices(time, rate, time_unit, units, decimal, titles)
    span = common.time_span(start, end)
    if any(map(os.path.isdir, logs)) or output:
        _list(logs, span, output, as_json)
        return
    if common.are_records(logs, choices):
        from rtctl.importers import read_table
        from rtctl.importers.description import describe
        from rtctl.views.records import record_text

        if start or end:
            raise InputError(
                "--from and --to: are for a log, and a record is shown whole: drop them"
            )
        facts = describe(read_table(logs, choices))
        common.answer(record_text(facts), facts, as_json)
        return
    if len(logs) > _MOST_ABREAST and not as_json:
        _list(logs, span, None, as_json)
        return
    summaries = [summarise(whole(common.read_log(log)), span) for log in logs]
    if len(summaries) == 1:
        common.answer(summary_table(summaries[0]), summaries[0].as_json(), as_json, warned=True)
    else:
        common.answer(
            comparison_table(summaries),
            {"runs": [summary.as_json() for summary in summaries]},
            as_json,
        )


def _list(
    named: list[Path], span: tuple[float, float] | None, output: Path | None, as_json: bool
) -> None:
    from rtctl.log.output import check_replaceable
    from rtctl.log.provenance import FileKind
    from rtctl.log.table import write_csv
    from rtctl.runner.listing import listing, logs_in, with_differences
    from rtctl.views.listing import listing_columns, listing_table

    if output and output.suffix.lower() != ".csv":
        raise InputError(f"{output}: the name must end in .csv")
    if output:
        check_replaceable(output, FileKind.LISTING)
    runs = listing(
        [log for path in named for log in (logs_in(path) if os.path.isdir(path) else [path])],  # noqa: PTH112
        span,
    )
    if any(map(os.path.isdir, named)):
        runs.sort(key=lambda run: str((run.summary and run.summary.started) or "~"))
    brief = with_differences(runs)
    table = listing_table(brief, shutil.get_terminal_size((100, 24)).columns)
    common.answer(table, {"runs": [run.as_json() for run in brief]}, as_json)
    if output:
        write_csv(listing_columns(runs), output, FileKind.LISTING)
        common.say(f"wrote {output}")
