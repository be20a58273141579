from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError


def plot(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs to overlay.")],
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
) -> None:
    """Draw each axis's error and control over time, and the channels.

    It shows the experiment phase; --from=-3 includes the approach.

    Example: rtctl plot chosm.h5 pid.h5 -o chirp.pdf
    """
    from rtctl.studies.prediction import envelope
    from rtctl.views.plots import Selection, plot_runs, plot_timing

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
