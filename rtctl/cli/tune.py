from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def tune(
    study: common.StudyArgument,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="CONFIG", help="The experiment file to write.")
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

    The exit status is 1, and no gains are given, if the best trip, break a limit or do not recover from a knock.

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
        from rtctl.studies.workers import workers as started
        from rtctl.views.status import counter

        check_replaceable(output, None)
        loaded = Study(study, rig, overrides, common.environment_rig, axis)
        tuner = Tuner(loaded)
        check_size(loaded, tuner.most_runs, tuner.most_ticks, max_runs)
        doubts = [*left_out(loaded), *held_fixed(loaded)]
        for warning in (
            *loaded.experiment.warnings,
            *doubts,
        ):  # now, so that a search in vain can be cut short
            common.warn(warning)
        with (
            started(loaded, tuner.criteria, team, scheduler, tuner.workload) as pool,
            counter("generations", common.console()) as progress,
        ):
            result = tuner.search(pool, progress)
    at_bounds = tuner.at_bounds(result)
    for warning in at_bounds:
        common.warn(warning)
    common.answer(
        tuning_text(result), tuning_json(result, doubts + at_bounds), as_json, warned=True
    )
    if result.problem:
        common.say(result.problem, style="red")
        raise typer.Exit(common.DID_NOT_HOLD)
    gains = tuner.changes_for(result.gains.values())
    write_experiment(loaded, gains, tuner.comments(result), output, result.expectation)
    common.say(f"wrote {output}. {tuner.caution}")
