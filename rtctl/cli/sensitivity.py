"""`rtctl sensitivity`."""

from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common


def sensitivity(
    configs: Annotated[
        list[Path], typer.Argument(metavar="CONFIG...", help="Experiments with a sine or a chirp.")
    ],
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FREQUENCY", help='Only at this frequency, such as "10 rad/s". May be repeated.'
        ),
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
    """Predict the error's amplitude over the frequency of a sine disturbance.

    It is predicted for the whole loop, with its margins if it is linear, and by the paper's
    formulas. The exit status is 1 if a loop is unstable.

    Example: rtctl sensitivity configs/chirp_chosm.yaml configs/chirp_pid.yaml -o loci.png
    """
    from rtctl.design.sensitivity import (
        plotted_frequencies,
        predictors_of,
        sensitivity,
        tabulated_frequencies,
    )
    from rtctl.design.sensitivity_report import plot_sensitivity, sensitivity_json, sensitivity_text

    common.check_figure_name(output)
    experiments = [common.load_experiment(config, rig, overrides) for config in configs]
    asked = [common.positive("--at", text, "rad/s") or 0.0 for text in at or ()]
    predictors = predictors_of(experiments, axis, simulated=simulate)
    checked = asked or tabulated_frequencies(predictors)
    if as_json:
        result = sensitivity(predictors, asked or plotted_frequencies(predictors), checked)
        common.answer(None, sensitivity_json(result), as_json)
    else:
        result = sensitivity(predictors, checked, checked)
        common.answer(sensitivity_text(result), sensitivity_json(result), as_json)
    if output:
        plot_sensitivity(sensitivity(predictors, plotted_frequencies(predictors), checked), output)
        common.say(f"wrote {output}")
    if any(predictor.unstable for predictor in predictors):
        raise typer.Exit(common.DID_NOT_HOLD)
