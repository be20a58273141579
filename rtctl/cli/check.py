from rtctl.cli import common


def check(
    config: common.ConfigArgument,
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Validate an experiment and rehearse it on the rig's model.

    It touches no hardware. It does RUN each Python file that the experiment or rig names as a controller,
    differentiator, block or plant, and says so first: check only files that you trust.

    Example: rtctl check configs/chirp_chosm.yaml --set disturbance.fade_in=0
    """
    from rtctl.runner.engine.progress import Audience
    from rtctl.runner.engine.rehearsal import rehearse
    from rtctl.runner.run import program_now
    from rtctl.views.formatting import pairs
    from rtctl.views.status import StatusLine

    experiment = common.load_experiment(config, rig, overrides)
    audience = Audience(common.warn)
    with StatusLine(experiment.name, common.console()) as status:
        audience.warn(
            rehearse(
                experiment, program_now(experiment, audience), status.rehearsing, compiles=True
            )
        )
    facts = {
        "name": experiment.name,
        "rig": experiment.rig.name,
        "duration": experiment.duration,
        "ok": True,
    }
    facts["python_files"] = sorted({source.path for source in experiment.sources.values()})
    verdict = "valid, and does not trip in a simulation of the rig's model"
    table = pairs(
        [
            (
                "experiment",
                f"{experiment.name}: {experiment.duration:.4g} s at {experiment.rate:g} Hz",
            ),
            ("rig", experiment.rig.name),
            ("verdict", f"{verdict}, but see the warnings" if audience.warnings else verdict),
        ]
    )
    common.answer(table, facts | {"warnings": audience.warnings}, as_json, warned=True)
