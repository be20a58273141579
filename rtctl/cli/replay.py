from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError


def replay(
    log: common.LogArgument,
    overrides: common.SetOption = None,
    simulate: Annotated[
        bool,
        typer.Option(
            "--simulate", help="Rerun in closed loop on the model, and compare the position."
        ),
    ] = False,
    kernel: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Your own kernel, block or plant; a log's copy is never run."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="LOG", help="Keep the recomputed run as a log."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the recomputed run over the logged one."),
    ] = None,
    axis: common.DrawnAxisOption = None,
    signals: common.SignalsOption = None,
    start: common.FromOption = None,
    end: common.ToOption = None,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Recompute a logged run, and say whether it is identical.

    The exit status is 1 if it is not. With --set or --simulate a difference is what you asked to see, and
    the status is 0.

    Example: rtctl replay run.h5 --set controller.L=0.8 -o other.h5
    """
    from rtctl.runner.replay.recomputation import replay
    from rtctl.views.formatting import replay_table

    if plot and not (simulate or output):
        raise InputError(
            "--plot: needs a recomputed run to draw: add --simulate, or keep one with -o"
        )
    if not plot and (axis or signals):
        raise InputError(
            f"{'--axis' if axis else '--signal'}: chooses what is drawn: add --plot FILE, or drop it"
        )
    common.check_figure_name(plot)
    logged, span = common.read_log(log), common.time_span(start, end)
    if axis is not None:
        logged.header.layout.axis(axis)  # before a replay that may take long
    outcome = replay(logged, overrides, simulate=simulate, kernel=kernel or (), output=output)
    facts = {key: value for key, value in vars(outcome).items() if key != "result"}
    facts["differences"] = {
        name: difference._asdict() for name, difference in outcome.differences.items()
    }
    common.answer(replay_table(facts), facts, as_json)
    if plot and outcome.result:
        from rtctl.views.plots import Selection, plot_replay

        for warning in plot_replay(
            logged, outcome.result, plot, Selection(span, axis, signals or ())
        ):
            common.warn(warning)
        common.say(f"wrote {plot}")
    if not (outcome.identical or overrides or simulate):
        raise typer.Exit(common.DID_NOT_HOLD)
