import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from rtctl.cli import common
from rtctl.errors import InputError, suggest

if TYPE_CHECKING:
    from rtctl.design.report import Json
    from rtctl.design.results import ChosmDesign
    from rtctl.units.quantities import AxisUnits

design = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Design gains, printed as YAML to paste.\n\nExample: rtctl design pid --smax 2.5mm/V --phase-margin 60",
)


@design.command()
def pid(
    smax: Annotated[
        str,
        typer.Option(
            metavar="X", help='The most error per volt of disturbance: "2.5 mm/V" or "-52 dB".'
        ),
    ],
    phase_margin: Annotated[str, typer.Option(metavar="X", help="In degrees.")],
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    axis: common.AxisOption = None,
    rule: Annotated[
        str,
        typer.Option(
            metavar="RULE",
            help="paper; loop, a search on the whole loop; or auto: the first to work.",
        ),
    ] = "auto",
    rate: common.RateOption = "5 kHz",
    as_json: common.JsonOption = False,
) -> None:
    """PID gains with a differentiator, and what they do on the whole loop.

    The exit status is 1, and there are no gains, if none are found that work.

    Example: rtctl design pid --smax "2.5 mm/V" --phase-margin 60
    """
    from rtctl.config.loading import load_rig
    from rtctl.design.pid import RULES, PidDesigner
    from rtctl.design.report import pid_json, pid_text
    from rtctl.design.results import Refusal
    from rtctl.linear.loop_shaping import Specification

    margin = common.flag_value("--phase-margin", phase_margin, "deg")
    if not 2 <= margin < 90:
        raise InputError(
            f"--phase-margin: is {margin:g}°: choose from 2° to below 90°, or write rad after it"
        )
    if rule.lower() not in RULES:
        raise InputError(f'--rule: "{rule[:40]}" is not a rule: {suggest(rule, RULES)}')
    hertz = common.rate_value(rate)
    designer = PidDesigner(load_rig(rig or common.environment_rig(), hertz, overrides), axis, hertz)
    result = designer.design(
        Specification(_bound(smax, designer.plant.units), margin), rule.lower()
    )
    if isinstance(result.outcome, Refusal):
        _end_without_gains(result.outcome.reason, pid_json(result), as_json)
    common.answer(pid_text(result), pid_json(result), as_json)


def _end_without_gains(reason: str, json: "Json", as_json: bool) -> NoReturn:
    """Nothing goes to standard output that could be pasted."""
    common.say(f"no gains: {reason}", style="bold red")
    if as_json:
        common.answer(None, json, as_json)
    raise typer.Exit(common.DID_NOT_HOLD)


def _bound(smax: str, units: "AxisUnits") -> float:
    from rtctl.units.quantities import in_units

    if decibels := re.fullmatch(r"(.*?)\s*db", smax.strip(), re.IGNORECASE):
        bound = 10 ** (min(common.flag_value("--smax", decibels[1], ""), 200) / 20)
    else:
        with in_units(units):
            bound = common.flag_value("--smax", smax, "m/V")
    most, usual = (1, "mm") if units.position == "m" else (100, "deg")
    if not 1e-12 < bound < most:
        mend = f'write it like "2.5 {usual}/{units.output}" or "-52 dB"'
        raise InputError(f"--smax: is {bound:g} {units.of('m/V')}, which cannot be meant: {mend}")
    return bound


@design.command()
def chosm(
    config: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CONFIG]", help="Gives gains and disturbance. Else the paper's chirp."
        ),
    ] = None,
    lipschitz: Annotated[
        str | None, typer.Option("--L", "-L", metavar="X", help="The scale of the gains.")
    ] = None,
    rig: common.RigOption = None,
    overrides: common.SetOption = None,
    axis: common.AxisOption = None,
    as_json: common.JsonOption = False,
) -> None:
    """CHOSM gains from L, what they do on the whole loop, and whether they suit the disturbance.

    The exit status is 1, and there are no gains, if they do not work on the rig's model.

    Example: rtctl design chosm configs/chirp_chosm.yaml --L 0.8
    """
    from rtctl.design.report import chosm_json, chosm_text
    from rtctl.design.results import Refusal

    result = _design_chosm(config, common.positive("--L", lipschitz, ""), rig, overrides, axis)
    if isinstance(result.outcome, Refusal):
        _end_without_gains(result.outcome.reason, chosm_json(result), as_json)
    common.answer(chosm_text(result), chosm_json(result), as_json)


def _design_chosm(
    config: Path | None,
    scale: float | None,
    rig: Path | None,
    overrides: list[str] | None,
    name: str | None,
) -> "ChosmDesign":
    from rtctl.config.document import Change, parse_overrides
    from rtctl.config.loading import load, load_rig, load_with_fallback
    from rtctl.config.shipped import shipped
    from rtctl.design.chosm import design_chosm, modelled_axis

    changes = parse_overrides(overrides)
    of_rig = [change for change in changes if change.key[0] == "rig"]
    controller = [] if scale is None else [{"type": "chosm", "L": scale}]
    if config:
        axis = modelled_axis(
            load_with_fallback(config, rig, of_rig, common.environment_rig).rig, name
        )
        scaled = [Change((*axis.key, "controller"), keys, "--L") for keys in controller]
        experiment = load_with_fallback(config, rig, [*scaled, *changes], common.environment_rig)
        task = experiment.task(name)
        return design_chosm(
            experiment.name, task, experiment.rig, task.axis, experiment.rate, experiment
        )
    # The paper's chirp need not fit this rig: it only lends its gains and its disturbance.
    scaled = [Change(("controller",), keys, "--L") for keys in controller]
    chirp = load(
        shipped() / "chirp_chosm.yaml", None, [*scaled, *(c for c in changes if c not in of_rig)]
    )
    named = (
        rig
        or next((str(change.value) for change in of_rig if not change.key[1:]), None)
        or common.environment_rig()
    )
    own = load_rig(named, chirp.rate, [change for change in of_rig if change.key[1:]])
    return design_chosm(
        "the paper's chirp", chirp.task(), own, modelled_axis(own, name), chirp.rate
    )


@design.command()
def red(
    file: Annotated[Path, typer.Argument(metavar="LOG", help="A log, or another program's file.")],
    output_column: common.PositionColumn = None,
    time: common.TimeColumn = None,
    rate: common.SamplingOption = None,
    time_unit: common.TimeUnitOption = None,
    units: common.UnitOption = None,
    decimal: common.DecimalOption = None,
    titles: common.TitlesOption = None,
    axis: common.AxisOption = None,
    plot: Annotated[
        Path | None, typer.Option("-o", "--plot", metavar="FILE", help="Draw the comparison.")
    ] = None,
    force: common.ForceOption = False,
    as_json: common.JsonOption = False,
) -> None:
    """The differentiator's r that suits a recorded motion, beside the low-pass difference.

    Example: rtctl design red red.h5 -o red.png
    """
    from rtctl.design.red import design_red
    from rtctl.design.report import red_json, red_text

    common.check_figure_name(plot)
    columns = replace(
        common.record_choices(time, rate, time_unit, units, decimal, titles), output=output_column
    )
    result = design_red(file, columns, axis)
    for note in result.notes:
        common.say(f"note: {note}")
    if result.choice.flaw:
        _end_without_gains(result.choice.flaw, red_json(result), as_json)
    common.answer(red_text(result), red_json(result), as_json)
    if plot:
        from rtctl.design.red_figure import plot_differentiators

        plot_differentiators(result.choice, result.step, plot, result.position_unit)
        common.say(f"wrote {plot}")
