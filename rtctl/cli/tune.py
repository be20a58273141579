"""The command `rtctl tune`."""

from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def tune(
    study: common.StudyArgument,
    output: Annotated[
        Path,
        typer.Option(
            "-o",
            "--output",
            metavar="CONFIG",
            help="Write the experiment with the tuned gains to this file.",
        ),
    ] = Path("tuned.yaml"),
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    axis: common.AxisOption = None,
    workers: common.WorkersOption = None,
    scheduler: common.SchedulerOption = None,
    max_runs: common.MaxRunsOption = 100_000,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Search gains for the least worst-case error, in simulation.

    The study's `tune` section names the gains, their ranges, and the limits to keep. The search
    minimises the study's metric in the worst of its plant variations. It then checks the best gains
    on plants and noise that it has not seen, and writes an experiment file with them. No hardware
    is used.

    If the best gains trip, break a limit, or leave the loop oscillating after a disturbance pulse,
    no file is written and the exit status is 1.

    Example: rtctl tune configs/studies/tune_chosm.yaml -o configs/mine.yaml
    """
    with common.study_team(workers, scheduler) as team:
        from rtctl.config.study import Study
        from rtctl.log.output import check_replaceable
        from rtctl.studies.coverage import held_fixed, left_out
        from rtctl.studies.size import check_size
        from rtctl.studies.tune import Tuner
        from rtctl.studies.tune_report import tuning_json, tuning_text
        from rtctl.studies.tuned_file import write_experiment
        from rtctl.studies.workers import start_workers
        from rtctl.views.status import counter

        check_replaceable(output, None)
        loaded = Study(study, rig, overrides, common.environment_rig, axis)
        tuner = Tuner(loaded)
        check_size(loaded, tuner.max_runs, tuner.max_ticks, max_runs)
        coverage_warnings = [*left_out(loaded), *held_fixed(loaded)]
        # These come before the search, so that the user can cut a useless one short.
        for warning in (*loaded.experiment.warnings, *coverage_warnings):
            common.warn(warning)
        with (
            start_workers(loaded, tuner.criteria, team, scheduler, tuner.workload) as pool,
            counter("generations", common.console()) as progress,
        ):
            result = tuner.search(pool, progress)
    at_bounds = tuner.at_bounds(result)
    for warning in at_bounds:
        common.warn(warning)
    common.answer(
        tuning_text(result),
        tuning_json(result, coverage_warnings + at_bounds),
        as_json,
        warned=True,
    )
    if result.problem:
        common.say(result.problem, style="red")
        raise typer.Exit(common.DID_NOT_HOLD)
    gains = tuner.changes_for(result.gains.values())
    write_experiment(loaded, gains, tuner.comments(result), output, result.expectation)
    common.say(f"wrote {output}. {tuner.caution}")
