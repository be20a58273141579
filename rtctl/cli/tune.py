from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError


def tune(
    study: common.StudyArgument,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="CONFIG", help="The experiment file to write.")],
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    axis: common.AxisOption = None,
    workers: common.WorkersOption = None,
    scheduler: common.SchedulerOption = None,
    max_runs: common.MaxRunsOption = 100_000,
    as_json: common.JsonOption = False,
) -> None:
    """Search gains for the least worst-case error, in simulation.

    The exit status is 1, and nothing is written, if the best gains trip or break a limit.

    Example: rtctl tune configs/studies/tune_chosm.yaml -o configs/mine.yaml
    """
    from rtctl.config.study import Study
    from rtctl.paths import usable
    from rtctl.studies.size import check_size
    from rtctl.studies.tune import CAUTION, Tuner
    from rtctl.studies.tuned_file import write_experiment
    from rtctl.studies.workers import workers as started
    from rtctl.views.reports import tuning_text
    from rtctl.views.status import counter

    if usable(output, "written").exists():
        raise InputError(f"{output}: exists already: choose another name")
    loaded = Study(study, rig, overrides, common.environment_rig, axis)
    tuner = Tuner(loaded)
    check_size(loaded, tuner.most_runs, tuner.most_runs * tuner.longest_run, max_runs)
    for warning in loaded.experiment.warnings:
        common.warn(warning)
    with (
        started(loaded, tuner.criteria.of_signals, workers, scheduler) as pool,
        counter("generations", common.console()) as progress,
    ):
        tuned = tuner.search(pool, progress)
    facts = vars(tuned) | {
        "gains": tuned.values,
        "gain_units": {key: gain.unit for key, gain in zip(tuned.values, loaded.tuning()[1], strict=True) if gain.unit},
        "metric": tuner.criteria.metric,
        "units": tuner.criteria.units,
        "warnings": tuner.at_bounds(tuned),
    }
    del facts["values"]
    common.answer(tuning_text(facts), facts, as_json)
    if not tuned.holds:
        common.say("the best gains trip or break a limit: widen tune.gains or tune.limits, or narrow vary", style="red")
        raise typer.Exit(common.DID_NOT_HOLD)
    write_experiment(loaded, tuned.gains, tuner.comments(tuned), output)
    common.say(f"wrote {output}. {CAUTION}")
