"""The command `rtctl plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtctl.cli import log_options, options, printing
from rtctl.errors import InputError

if TYPE_CHECKING:
    from rtctl.importers.choices import ReadOptions

_OutputOption = Annotated[
    Path | None,
    typer.Option(
        "-o",
        "--output",
        metavar="FILE",
        help="The figure to write: .png, .pdf, .svg, .eps or .jpg. "
        "Default: a PNG beside the first log, or for a record in the current folder.",
    ),
]
_BlocksOption = Annotated[bool, typer.Option("--blocks", help="Also draw every block's outputs.")]
_TimingOption = Annotated[
    bool,
    typer.Option(
        "--timing",
        help="Draw the histogram of the ticks' lateness and the longest gap, in place of signals. "
        "The run must have been paced.",
    ),
]
_SpectrumOption = Annotated[
    bool,
    typer.Option(
        "--spectrum",
        help="Draw each signal's amplitude spectral density, by Welch's method with a Hann window "
        "of at most a quarter of the span.",
    ),
]
_AgainstOption = Annotated[
    str | None,
    typer.Option(
        "--against", metavar="SIGNAL", help="Draw --signals against this signal, in place of time."
    ),
]
_ColumnOption = Annotated[
    bool,
    typer.Option(
        "--column",
        help="Size and letter the figure for one column of a paper (3.45 in), without the notes.",
    ),
]
_NoPredictionOption = Annotated[
    bool,
    typer.Option(
        "--no-prediction",
        help="Leave out the error's predicted envelope, which is drawn for a sine or a chirp.",
    ),
]


def plot(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Logs to overlay, or another program's record."),
    ],
    output: _OutputOption = None,
    axis: log_options.DrawnAxisOption = None,
    signals: log_options.SignalsOption = None,
    blocks: _BlocksOption = False,
    timing: _TimingOption = False,
    spectrum: _SpectrumOption = False,
    against: _AgainstOption = None,
    column: _ColumnOption = False,
    no_prediction: _NoPredictionOption = False,
    start: log_options.FromOption = None,
    end: log_options.ToOption = None,
    time: options.TimeColumnOption = None,
    rate: options.SamplingOption = None,
    time_unit: options.TimeUnitOption = None,
    units: options.UnitOption = None,
    decimal: options.DecimalOption = None,
    titles: options.TitlesOption = None,
    force: options.ForceOption = False,
) -> None:
    """Draw logs, or another program's record, into a figure file.

    By default it draws each axis's error and control over time, and then each channel, with live
    changes and trips marked. Of a record it draws each column. A figure holds up to 48 panels.

    It covers the experiment phase, and goes on to a trip in the park. A negative start, such as
    --from=-3, includes the approach. Over time, --from without --to goes on through the park.

    Example: rtctl plot chosm.h5 pid.h5 -o chirp.pdf
    """
    from rtctl.design.prediction import predicted_envelope
    from rtctl.runner.listing import verify_log
    from rtctl.views import plots
    from rtctl.views.panels import Selection

    choices = options.record_choices(time, rate, time_unit, units, decimal, titles)
    span = log_options.parse_time_span(start, end)
    if log_options.are_records(files, choices):
        if timing or axis or blocks or spectrum or against or column:
            raise InputError(
                f"{files[0]}: is not an rtctl log: drop --axis, --blocks, --timing, --spectrum, "
                "--against and --column, and choose with --signals"
            )
        _plot_record(files, choices, output, signals or [], span)
        return

    if timing and (axis or signals or blocks):
        raise InputError(
            "--timing: covers the whole run, and draws no signal: "
            "drop --axis, --signal and --blocks"
        )
    mode = _choose_mode(timing=timing, spectrum=spectrum, against=bool(against), column=column)
    runs = [verify_log(options.read_log(log)) for log in files]
    output = output or _default_figure_path(files, mode)
    selection = Selection(span, axis, signals or (), blocks, column)
    if timing:
        plots.plot_timing(runs, output)
    elif against:
        plots.plot_against(runs, output, selection, against)
    elif spectrum:
        plots.plot_spectra(runs, output, selection)
    else:
        predict = None if no_prediction else predicted_envelope
        for warning in plots.plot_runs(runs, output, selection, predict):
            printing.warn(warning)
    printing.print_message(f"wrote {output}")


def _choose_mode(*, timing: bool, spectrum: bool, against: bool, column: bool) -> str | None:
    """Returns the option that selects the kind of figure, or None for signals over time.

    Raises `InputError` for options that exclude each other.
    """
    kinds = {"timing": timing, "spectrum": spectrum, "against": against}
    modes = [name for name, given in kinds.items() if given]
    if len(modes) > 1:
        raise InputError(f"--{modes[0]}: does not go with --{modes[1]}: drop one")
    if timing and column:
        raise InputError("--timing: does not go with --column: drop one")
    return modes[0] if modes else None


def _default_figure_path(logs: list[Path], mode: str | None) -> Path:
    """Returns a name such as run_compared_spectrum.png, beside the first log."""
    stem = logs[0].stem
    if len(logs) > 1:
        stem += "_compared"
    if mode:
        stem += f"_{mode}"
    return logs[0].with_name(f"{stem}.png")


def _plot_record(
    files: list[Path],
    choices: "ReadOptions",
    output: Path | None,
    signals: list[str],
    span: tuple[float, float] | None,
) -> None:
    from rtctl.importers import read_record
    from rtctl.views.record_plot import plot_record

    # The default is the current folder, since a record may lie in one that is someone else's.
    output = output or Path(f"{files[0].stem}.png")
    record = read_record(files, choices)
    plot_record(record, output, signals, span)
    for note in record.notes:
        printing.print_message(f"note: {note}")
    for warning in record.warnings:
        printing.warn(warning)
    printing.print_message(f"wrote {output}")
