import sys
from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common, series
from rtctl.errors import RigError


def autotune(
    output: series.FolderOption,
    rig: Annotated[
        Path | None,
        typer.Option(
            "--rig", metavar="FILE", help="A rig file with a rough model. Else RTCTL_RIG."
        ),
    ] = None,
    fast: series.FastOption = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before moving hardware.")] = False,
    peak: Annotated[
        str, typer.Option(metavar="X", help="The most that the sensitivity may peak at.")
    ] = "2",
    noise: Annotated[
        str, typer.Option(metavar="X", help="The output's most rms at rest, of its range.")
    ] = "2 %",
    overrides: common.SetOption = None,
    axis: common.AxisOption = None,
    rate: common.RateOption = "5 kHz",
    as_json: common.JsonOption = False,
) -> None:
    """Measure an axis, and find and verify its gains.

    The exit status is 1, and there are no gains, if measurement and prediction disagree.

    Example: rtctl autotune --rig configs/rigs/flexure.yaml -o tuned
    """
    from rtctl.commissioning.autotune.summary import autotuning_table
    from rtctl.commissioning.autotune.tuner import Autotuner

    runs = series.watched_series(output, fast)
    most_peak = common.flag_value("--peak", peak, "")
    most_noise = common.flag_value("--noise", noise, "%")
    rig_file = rig or common.environment_rig()
    tuner = Autotuner(
        rig_file, runs, axis, most_peak, most_noise, common.rate_value(rate), overrides
    )
    common.say(tuner.plan())
    if tuner.on_hardware and not yes:
        common.say('THIS MOVES REAL HARDWARE. Type "yes" to go ahead:', style="bold")
        if not sys.stdin or sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise RigError(
                "autotune: was not confirmed: type yes, or pass --yes. Nothing was energised"
            )
    facts = series.facts_of(tuner.run())
    series.conclude(autotuning_table(facts), facts, runs, as_json)
