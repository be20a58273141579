from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError

if TYPE_CHECKING:
    from rtctl.importers.choices import Choices


def plot(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Logs to overlay, or another program's record."),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="PNG, PDF or SVG. Else a PNG beside the first log.",
        ),
    ] = None,
    axis: common.DrawnAxisOption = None,
    signals: common.SignalsOption = None,
    blocks: Annotated[
        bool, typer.Option("--blocks", help="Draw every block's outputs too.")
    ] = False,
    timing: Annotated[
        bool, typer.Option("--timing", help="Draw the histogram of lateness instead.")
    ] = False,
    spectrum: Annotated[
        bool, typer.Option("--spectrum", help="Draw each signal's amplitude spectral density.")
    ] = False,
    against: Annotated[
        str | None,
        typer.Option(
            "--against", metavar="SIGNAL", help="Draw --signals against this, and not time."
        ),
    ] = None,
    column: Annotated[
        bool, typer.Option("--column", help="Size and letter it for a paper's column.")
    ] = False,
    no_prediction: Annotated[
        bool, typer.Option("--no-prediction", help="Leave out the predicted envelope.")
    ] = False,
    start: common.FromOption = None,
    end: common.ToOption = None,
    time: common.TimeColumn = None,
    rate: common.SamplingOption = None,
    time_unit: common.TimeUnitOption = None,
    units: common.UnitOption = None,
    decimal: common.DecimalOption = None,
    titles: common.TitlesOption = None,
    force: common.ForceOption = False,
) -> None:
    """Draw each axis's error and control over time, and the channels; or each column of a record.

    It shows the experiment phase; --from=-3 includes the approach. Over time, --from alone goes on through the park.

    Example: rtctl plot chosm.h5 pid.h5 -o chirp.pdf
    """
    from rtctl.design.prediction import envelope
    from rtctl.runner.listing import whole
    from rtctl.views.plots import Selection, plot_runs, plot_timing

    choices = common.record_choices(time, rate, time_unit, units, decimal, titles)
    if common.are_records(logs, choices):
        if timing or axis or blocks or spectrum or against or column:
            raise InputError(
                f"{logs[0]}: is not an rtctl log: drop --axis and its like, and choose with --signals"
            )
        # Someone else's data may lie in a folder that is not ours to write in.
        _plot_record(
            logs,
            choices,
            output or Path(f"{logs[0].stem}.png"),
            signals or [],
            common.time_span(start, end),
        )
        return
    if timing and (axis or signals or blocks):
        raise InputError(
            "--timing: is the whole run's, and draws no signal: drop --axis, --signal and --blocks"
        )
    kinds = [
        flag
        for flag, given in (("timing", timing), ("spectrum", spectrum), ("against", against))
        if given
    ]
    if len(kinds) > 1 or (timing and column):
        raise InputError(f"--{kinds[0]}: does not go with --{[*kinds, 'column'][1]}: drop one")
    runs = [whole(common.read_log(log)) for log in logs]
    output = output or logs[0].with_name(
        "_".join([logs[0].stem, *["compared"] * (len(logs) > 1), *kinds]) + ".png"
    )
    selection = Selection(common.time_span(start, end), axis, signals or (), blocks, column)
    if timing:
        plot_timing(runs, output)
    elif spectrum or against:
        from rtctl.views.other_plots import plot_against, plot_spectra

        if against:
            plot_against(runs, output, selection, against)
        else:
            plot_spectra(runs, output, selection)
    else:
        for warning in plot_runs(
            runs, output, selection, (lambda run, axis: None) if no_prediction else envelope
        ):
            common.warn(warning)
    common.say(f"wrote {output}")


def _plot_record(
    files: list[Path],
    choices: "Choices",
    output: Path,
    signals: list[str],
    span: tuple[float, float] | None,
) -> None:
    from rtctl.importers import read_table
    from rtctl.views.record_plot import plot_record

    sheet = read_table(files, choices)
    plot_record(sheet, output, signals, span)
    for note in sheet.notes:
        common.say(f"note: {note}")
    for warning in sheet.warnings:
        common.warn(warning)
    common.say(f"wrote {output}")
