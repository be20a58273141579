"""The command `rtctl sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def sweep(
    study: common.StudyArgument,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="NAME",
            help="Write NAME.h5, NAME.csv and NAME.png. By default they go into runs/.",
        ),
    ] = None,
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    axis: common.AxisOption = None,
    workers: common.WorkersOption = None,
    scheduler: common.SchedulerOption = None,
    max_runs: common.MaxRunsOption = 100_000,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Simulate a grid of settings over varied plants.

    Every point of the study's grid is simulated on every variation of the plant. No hardware is
    used. The command writes a table with one row for each run, and a plot of the study's metric.
    It prints the best point: the one whose worst run has the least metric.

    After an interruption, the same command resumes. A run that trips is a row of the table, and
    not an error. The command fails if your own code indexed outside an array in any run.

    Example: rtctl sweep configs/studies/L_and_r.yaml
    """
    with common.study_team(workers, scheduler) as team:
        from rtctl.config.study import Study
        from rtctl.studies.sweep import Sweep
        from rtctl.views.status import counter

        loaded = Study(study, rig, overrides, common.environment_rig, axis)
        job = Sweep(loaded, output, max_runs)
        for warning in job.study.experiment.warnings:
            common.warn(warning)
        try:
            with counter("runs", common.console()) as progress:
                job.run(team, scheduler, progress)
        except KeyboardInterrupt:
            done = len(job.outcomes)
            common.say(f"interrupted after {done} of {job.size} runs: the same command resumes")
            raise
    from rtctl.studies.sweep_report import plot_sweep, sweep_json, sweep_table

    result = job.result()
    plot_sweep(job.metric_grid(), result.files.png)
    common.answer(sweep_table(result), sweep_json(result), as_json)
    # A guard's trip is a result of the study, but a bad index is a mistake in the user's code.
    reasons = job.bad_indices()
    if reasons:
        summary = f"{len(reasons):,} of {job.size:,} runs ended at a bad index"
        common.say(f"{summary}. The first: {reasons[0]}", style="red")
        raise typer.Exit(common.FAULT)
