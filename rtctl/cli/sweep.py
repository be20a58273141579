from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def sweep(
    study: common.StudyArgument,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", metavar="NAME", help="Writes NAME.h5, .csv and .png. Else in runs/."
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

    After an interruption, the same command resumes.

    Example: rtctl sweep configs/studies/L_and_r.yaml
    """
    with common.study_team(workers, scheduler) as team:
        from rtctl.config.study import Study
        from rtctl.studies.sweep import Sweep
        from rtctl.views.status import counter

        job = Sweep(Study(study, rig, overrides, common.environment_rig, axis), output, max_runs)
        for warning in job.study.experiment.warnings:
            common.warn(warning)
        try:
            with counter("runs", common.console()) as progress:
                job.run(team, scheduler, progress)
        except KeyboardInterrupt:
            common.say(
                f"interrupted after {len(job.outcomes)} of {job.size} runs: the same command resumes"
            )
            raise
    from rtctl.studies.sweep_report import plot_sweep, sweep_json, sweep_table

    result = job.result()
    plot_sweep(
        job.metric(), job.keys, job.best_case(), result.metric, result.unit, result.files.png
    )
    common.answer(sweep_table(result), sweep_json(result), as_json)
    # A guard's trip is a result of the study. This is a mistake in the code that was studied.
    if reasons := job.bad_indices():
        common.say(
            f"{len(reasons):,} of {job.size:,} runs ended at a bad index. The first: {reasons[0]}",
            style="red",
        )
        raise typer.Exit(common.FAULT)
