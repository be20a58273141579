from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError


def identify(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="A log, or another program's file or files."),
    ],
    input_column: Annotated[
        str | None,
        typer.Option(
            "--input", metavar="COLUMN", help="The plant's whole input: a name, or a number from 1."
        ),
    ] = None,
    output_column: Annotated[
        str | None,
        typer.Option("--output", metavar="COLUMN", help="Its position, speed or acceleration."),
    ] = None,
    measures: Annotated[
        str | None,
        typer.Option(
            metavar="KIND", help="What an output with no unit is: position, speed or acceleration."
        ),
    ] = None,
    excitation: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="What was injected, if the loop was closed."),
    ] = None,
    time: common.TimeColumn = None,
    rate: common.SamplingOption = None,
    time_unit: common.TimeUnitOption = None,
    units: common.UnitOption = None,
    decimal: common.DecimalOption = None,
    titles: common.TitlesOption = None,
    input_scale: Annotated[str, typer.Option(metavar="X", help="Multiplies the input.")] = "1",
    output_scale: Annotated[str, typer.Option(metavar="X", help="Multiplies the output.")] = "1",
    fit: Annotated[
        str,
        typer.Option(
            metavar="KIND", help="full: all that the data show. paper: damping, from the magnitude."
        ),
    ] = "full",
    friction: Annotated[
        bool,
        typer.Option(
            "--friction", help="Also give the fit as inertia, viscous, coulomb and offset."
        ),
    ] = False,
    band: Annotated[
        tuple[str, str] | None, typer.Option(metavar="LO HI", help='Such as "4 rad/s" "60 Hz".')
    ] = None,
    rig: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The rig to start from. Else the log's.")
    ] = None,
    axis: common.AxisOption = None,
    save_rig: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a rig file with the new model.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option("-o", "--plot", metavar="FILE", help="The figure. Else NAME_bode.png."),
    ] = None,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """Find the plant's model from a recorded experiment.

    Example: rtctl identify sweep.h5 --save-rig configs/rigs/mine.yaml
    """
    from rtctl.identification.fit import NoModelError
    from rtctl.identification.identify import Identifier
    from rtctl.identification.measurements import log_among
    from rtctl.identification.report import (
        identification_json,
        identification_table,
        plot_identification,
        plot_response,
    )
    from rtctl.identification.sensor_kind import parse_measures

    if friction and fit != "full":
        raise InputError("--friction and --fit cannot stand together: drop one")
    common.check_figure_name(plot)
    columns = replace(
        common.record_choices(time, rate, time_unit, units, decimal, titles),
        output=output_column,
        input=input_column,
        excitation=excitation,
        measures=parse_measures(measures),
        input_scale=common.flag_value("--input-scale", input_scale, ""),
        output_scale=common.flag_value("--output-scale", output_scale, ""),
    )
    span = band and (
        common.flag_value("--band", band[0], "rad/s"),
        common.flag_value("--band", band[1], "rad/s"),
    )
    # Someone else's data may lie in a folder that is not ours to write in.
    name = "_".join(filter(None, (files[0].stem, axis, "bode.png")))
    plot = plot or (files[0].parent if log_among(files) else Path()) / name
    try:
        identifier = Identifier(files, columns, "friction" if friction else fit, span, rig, axis)
    except NoModelError as refusal:
        if len(refusal.response.omega):
            try:
                plot_response(refusal.response, refusal.fitted, refusal.measures, plot)
                common.say(f"wrote {plot}, with the measured response alone")
            except InputError as error:  # it must not hide the refusal's cause
                common.warn(str(error))
        raise
    report = identifier.report()
    plot_identification(identifier.found, plot, simulated=report.simulated, units=identifier.units)
    common.answer(identification_table(report), identification_json(report), as_json)
    common.say(f"wrote {plot}")
    if save_rig:
        for warning in identifier.save_rig(save_rig):
            common.warn(warning)
        common.say(f"wrote {save_rig}")
    if identifier.found.wrong:
        raise typer.Exit(common.DID_NOT_HOLD)
