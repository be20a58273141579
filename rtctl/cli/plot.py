from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def plot(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs to overlay.")],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="PNG, PDF or SVG. Else a PNG beside the first log."),
    ] = None,
    timing: Annotated[bool, typer.Option("--timing", help="Draw the histogram of lateness instead.")] = False,
    no_prediction: Annotated[bool, typer.Option("--no-prediction", help="Leave out the predicted envelope.")] = False,
    start: common.FromOption = None,
    end: common.ToOption = None,
) -> None:
    """Draw error and control over time.

    It shows the experiment phase; --from=-3 includes the approach.

    Example: rtctl plot chosm.h5 pid.h5 -o chirp.pdf
    """
    from rtctl.studies.prediction import envelope
    from rtctl.views.plots import plot_runs, plot_timing

    runs = [common.read_log(log) for log in logs]
    output = output or logs[0].with_name(
        logs[0].stem + "_compared" * (len(logs) > 1) + ("_timing.png" if timing else ".png")
    )
    if timing:
        plot_timing(runs, output)
    else:
        envelopes = [None if no_prediction else envelope(run) for run in runs]
        plot_runs(runs, output, common.time_span(start, end), envelopes)
    common.say(f"wrote {output}")
