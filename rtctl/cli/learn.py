"""`rtctl learn`."""

from typing import Annotated

import typer

from rtctl.cli import options, series


def learn(
    config: options.ConfigArgument,
    output: series.FolderOption,
    rig: options.RigOption = None,
    fast: series.FastOption = False,
    trials: Annotated[int, typer.Option(metavar="N", help="At most this many runs.")] = 10,
    overrides: options.SetOption = None,
    axis: options.AxisOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Learn the feed-forward of a repeated motion, from run to run.

    Example: rtctl learn configs/flexure_move.yaml -o learnt
    """
    from rtctl.commissioning.learn.procedure import LearningProcedure
    from rtctl.commissioning.learn.report import learning_table

    runs = series.series_on_terminal(output, fast)
    procedure = LearningProcedure(config, rig, overrides, options.environment_rig, axis, runs)
    outcome = procedure.run(trials)
    series.conclude(learning_table(outcome), outcome, runs, as_json)
