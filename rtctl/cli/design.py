import re
from pathlib import Path
from typing import Annotated

import typer

from rtctl.cli import common
from rtctl.errors import InputError

design = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Design gains, printed as YAML to paste.\n\nExample: rtctl design pid --smax 2.5mm/V --phase-margin 60",
)


@design.command()
def pid(
    smax: Annotated[
        str, typer.Option(metavar="X", help='The most error per volt of disturbance: "2.5 mm/V" or "-52 dB".')
    ],
    phase_margin: Annotated[str, typer.Option(metavar="X", help="In degrees.")],
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    rate: common.RateOption = "5 kHz",
    as_json: common.JsonOption = False,
) -> None:
    """PID gains by the paper's two steps, and the margins that they really give.

    Example: rtctl design pid --smax "2.5 mm/V" --phase-margin 60
    """
    from rtctl.config.loading import load_rig
    from rtctl.studies.design import pid_report
    from rtctl.views.reports import pid_text

    if decibels := re.fullmatch(r"(.*?)\s*db", smax.strip(), re.IGNORECASE):
        bound = 10 ** (min(common.flag_value("--smax", decibels[1], ""), 20) / 20)
    else:
        bound = common.flag_value("--smax", smax, "m/V")
    if not 1e-12 < bound < 1:
        raise InputError(f'--smax: is {bound:g} m/V, which cannot be meant: write it like "2.5 mm/V" or "-52 dB"')
    margin = common.flag_value("--phase-margin", phase_margin, "deg")
    if not 2 <= margin < 90:
        raise InputError(f"--phase-margin: is {margin:g}°: choose from 2° to below 90°, or write rad after it")
    hertz = common.rate_value(rate)
    facts = pid_report(load_rig(rig or common.environment_rig(), hertz, overrides).plant, hertz, bound, margin)
    common.answer(pid_text(facts), facts, as_json)


@design.command()
def chosm(
    config: Annotated[
        Path | None, typer.Argument(metavar="[CONFIG]", help="Gives gains and disturbance. Else the paper's chirp.")
    ] = None,
    lipschitz: Annotated[str | None, typer.Option("--L", "-L", metavar="X", help="The scale of the gains.")] = None,
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """CHOSM gains from L, their chattering, and whether they suit the disturbance.

    Example: rtctl design chosm configs/chirp_chosm.yaml --L 0.8
    """
    from rtctl.config.shipped import shipped
    from rtctl.studies.design import chosm_report
    from rtctl.views.reports import chosm_text

    scaled = [] if lipschitz is None else [f"controller={{type: chosm, L: {common.positive('--L', lipschitz, '')}}}"]
    experiment = common.load_experiment(config or shipped() / "chirp_chosm.yaml", rig, [*scaled, *(overrides or ())])
    facts = chosm_report(experiment)
    common.answer(chosm_text(facts), facts, as_json)


@design.command()
def red(
    file: Annotated[Path, typer.Argument(metavar="LOG", help="A log, or another program's file.")],
    output_column: common.PositionColumn = None,
    time: common.TimeColumn = None,
    rate: common.SamplingOption = None,
    plot: Annotated[Path | None, typer.Option("-o", "--plot", metavar="FILE", help="Draw the comparison.")] = None,
    as_json: common.JsonOption = False,
) -> None:
    """The differentiator's r that suits a recorded motion, beside the low-pass difference.

    Example: rtctl design red red.h5 -o red.png
    """
    from rtctl.analysis.differentiation import choose_r
    from rtctl.studies.measurements import Columns, read_measurement
    from rtctl.views.reports import red_text

    columns = Columns(output_column, time=time, rate=common.positive("--rate", rate, "Hz"))
    measurement, _ = read_measurement(file, columns, needs_input=False)
    choice = choose_r(measurement.position, measurement.step)
    facts = {key: getattr(choice, key) for key in ("r", "rms_error", "lowpass_rms_error", "rms_velocity")}
    facts |= {"rows": len(measurement.position), "step": measurement.step, "notes": measurement.notes}
    for note in measurement.notes:
        common.say(f"note: {note}")
    common.answer(red_text(facts), facts, as_json)
    if plot:
        from rtctl.views.charts import plot_differentiators

        plot_differentiators(choice, measurement.step, plot)
        common.say(f"wrote {plot}")
