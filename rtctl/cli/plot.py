from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError

if TYPE_CHECKING:
    from rtctl.tables.choices import Choices


def plot(
    logs: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Logs to overlay, or another program's record.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="PNG, PDF or SVG. Else a PNG beside the first log."),
    ] = None,
    axis: common.DrawnAxisOption = None,
    signals: common.SignalsOption = None,
    blocks: Annotated[bool, typer.Option("--blocks", help="Draw every block's outputs too.")] = False,
    timing: Annotated[bool, typer.Option("--timing", help="Draw the histogram of lateness instead.")] = False,
    no_prediction: Annotated[bool, typer.Option("--no-prediction", help="Leave out the predicted envelope.")] = False,
    start: common.FromOption = None,
    end: common.ToOption = None,
    time: common.TimeColumn = None,
    rate: common.SamplingOption = None,
    time_unit: common.TimeUnitOption = None,
    units: common.UnitOption = None,
    decimal: common.DecimalOption = None,
    titles: common.TitlesOption = None,
) -> None:
    """Draw each axis's error and control over time, and the channels; or each column of a record.

    It shows the experiment phase; --from=-3 includes the approach.

    Example: rtctl plot chosm.h5 pid.h5 -o chirp.pdf
    """
    from rtctl.studies.prediction import envelope
    from rtctl.views.plots import Selection, plot_runs, plot_timing

    choices = common.record_choices(time, rate, time_unit, units, decimal, titles)
    if common.are_records(logs, choices):
        if timing or axis or blocks:
            raise InputError(
                f"{logs[0]}: is not an rtctl log: drop --axis, --blocks and --timing, and choose with --signal"
            )
        # Someone else's data may lie in a folder that is not ours to write in.
        _plot_record(logs, choices, output or Path(f"{logs[0].stem}.png"), signals or [], common.time_span(start, end))
        return
    if timing and (axis or signals or blocks):
        raise InputError("--timing: is the whole run's, and draws no signal: drop --axis, --signal and --blocks")
    runs = [common.read_log(log) for log in logs]
    output = output or logs[0].with_name(
        logs[0].stem + "_compared" * (len(logs) > 1) + ("_timing.png" if timing else ".png")
    )
    if timing:
        plot_timing(runs, output)
    else:
        selection = Selection(common.time_span(start, end), axis, signals or (), blocks)
        for warning in plot_runs(runs, output, selection, (lambda run, axis: None) if no_prediction else envelope):
            common.warn(warning)
    common.say(f"wrote {output}")


def _plot_record(
    files: list[Path], choices: "Choices", output: Path, signals: list[str], span: tuple[float, float] | None
) -> None:
    from rtctl.tables import read_table
    from rtctl.views.record_plot import plot_record

    sheet = read_table(files, choices)
    plot_record(sheet, output, signals, span)
    for note in sheet.notes:
        common.say(f"note: {note}")
    for warning in sheet.warnings:
        common.warn(warning)
    common.say(f"wrote {output}")
