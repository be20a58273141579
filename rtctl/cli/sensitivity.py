from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common

_TABULATED = (0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 30.0, 50.0, 100.0)


def sensitivity(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="Experiments with a sine or a chirp.")],
    at: Annotated[list[str] | None, typer.Option(metavar="FREQUENCY", help='Only here, such as "10 rad/s".')] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Add points simulated on the rig's model.")] = False,
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    axis: common.AxisOption = None,
    output: Annotated[Path | None, typer.Option("-o", "--output", metavar="FILE", help="Draw the curves.")] = None,
    as_json: common.JsonOption = False,
) -> None:
    """Predict the error's amplitude over the disturbance's frequency.

    Example: rtctl sensitivity configs/chirp_chosm.yaml configs/chirp_pid.yaml -o loci.png
    """
    from rtctl.studies.prediction import WHOLE_RANGE, sensitivity
    from rtctl.views.reports import sensitivity_text

    experiments = [common.load_experiment(config, rig, overrides) for config in configs]
    asked = [common.positive("--at", text, "rad/s") or 0.0 for text in at or ()]
    points = asked or _TABULATED
    facts = sensitivity(experiments, asked or (WHOLE_RANGE if as_json else points), points if simulate else (), axis)
    common.answer(None if as_json else sensitivity_text(facts), facts, as_json)
    if output:
        from rtctl.views.charts import plot_sensitivity

        plot_sensitivity(sensitivity(experiments, WHOLE_RANGE, points if simulate else (), axis), output)
        common.say(f"wrote {output}")
