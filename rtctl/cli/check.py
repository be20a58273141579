"""The command `rtctl check`."""

from rtctl.cli import options, printing


def check(
    config: options.ConfigArgument,
    rig: options.RigOption = None,
    overrides: options.SetOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Validate an experiment and rehearse it on the rig's model.

    The exit status is 2 if a file is invalid, or if a guard trips in the rehearsal.

    It touches no hardware. It does RUN each Python file that the experiment or rig names as a
    controller, differentiator, block or plant, and says so first: check only files that you trust.

    Example: rtctl check configs/chirp_chosm.yaml --set disturbance.fade_in=0
    """
    from rtctl.runner.engine.progress import ProgressListener
    from rtctl.runner.engine.rehearsal import rehearse
    from rtctl.runner.run import program_for_run_now
    from rtctl.views.formatting import name_value_table
    from rtctl.views.progress import StatusLine

    experiment = options.load_experiment(config, rig, overrides)
    listener = ProgressListener(printing.warn)
    with StatusLine(experiment.name, printing.console()) as status:
        program = program_for_run_now(experiment, listener)
        listener.warn(rehearse(experiment, program, status.show_rehearsal))

    description = f"{experiment.name}: {experiment.duration:.4g} s at {experiment.rate:g} Hz"
    verdict = "valid, and does not trip in a simulation of the rig's model"
    if listener.warnings:
        verdict += ", but see the warnings"
    table = name_value_table(
        [("experiment", description), ("rig", experiment.rig.name), ("verdict", verdict)]
    )
    result = {
        "name": experiment.name,
        "rig": experiment.rig.name,
        "duration": experiment.duration,
        "ok": True,  # a failed check has raised an error
        "python_files": sorted({source.path for source in experiment.sources.values()}),
        "warnings": listener.warnings,
    }
    printing.print_result(table, result, as_json, warned=True)
