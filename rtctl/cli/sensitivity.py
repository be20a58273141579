from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def sensitivity(
    configs: Annotated[
        list[Path], typer.Argument(metavar="CONFIG...", help="Experiments with a sine or a chirp.")
    ],
    at: Annotated[
        list[str] | None, typer.Option(metavar="FREQUENCY", help='Only here, such as "10 rad/s".')
    ] = None,
    simulate: Annotated[
        bool,
        typer.Option(
            "--simulate", help="Add points simulated on the rig's model, for any controller."
        ),
    ] = False,
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    axis: common.AxisOption = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Draw the curves.")
    ] = None,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Predict the error's amplitude over the disturbance's frequency: for the whole loop, and by the paper.

    The exit status is 1 if a loop is unstable.

    Example: rtctl sensitivity configs/chirp_chosm.yaml configs/chirp_pid.yaml -o loci.png
    """
    from rtctl.design.sensitivity import curves_of, sensitivity, usual_points, whole_range
    from rtctl.design.sensitivity_report import plot_sensitivity, sensitivity_json, sensitivity_text

    common.check_figure_name(output)
    experiments = [common.load_experiment(config, rig, overrides) for config in configs]
    asked = [common.positive("--at", text, "rad/s") or 0.0 for text in at or ()]
    curves = curves_of(experiments, axis, simulated=simulate)
    points = asked or usual_points(curves)
    result = sensitivity(curves, asked or (whole_range(curves) if as_json else points), points)
    common.answer(None if as_json else sensitivity_text(result), sensitivity_json(result), as_json)
    if output:
        plot_sensitivity(sensitivity(curves, whole_range(curves), points), output)
        common.say(f"wrote {output}")
    if any(curve.unstable for curve in curves):
        raise typer.Exit(common.DID_NOT_HOLD)
