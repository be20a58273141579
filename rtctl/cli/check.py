from rtctl.cli import common


def check(
    config: common.ConfigArgument,
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """Validate an experiment and rehearse it on the rig's model.

    It touches no hardware.

    Example: rtctl check configs/chirp_chosm.yaml --set disturbance.fade_in=0
    """
    from rtctl.runner.unpaced import rehearse
    from rtctl.views.summary import pairs

    experiment = common.load_experiment(config, rig, overrides)
    rehearse(experiment)
    facts = {"name": experiment.name, "rig": experiment.rig.name, "duration": experiment.duration, "ok": True}
    table = pairs(
        [
            ("experiment", f"{experiment.name}: {experiment.duration:.4g} s at {experiment.rate:g} Hz"),
            ("rig", experiment.rig.name),
            ("verdict", "valid, and does not trip in a simulation of the rig's model"),
        ]
    )
    common.answer(table, facts, as_json)
