"""`rtctl design pid`, `rtctl design chosm` and `rtctl design red`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from rtctl.cli import exit_status, options, printing
from rtctl.errors import InputError, suggest

if TYPE_CHECKING:
    from rtctl.design.report import Json
    from rtctl.design.results import ChosmDesign
    from rtctl.units.quantities import AxisUnits

design = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help=(
        "Design gains, printed as YAML to paste.\n\n"
        "Example: rtctl design pid --smax 2.5mm/V --phase-margin 60"
    ),
)

_LEAST_PHASE_MARGIN = 2  # degrees. A smaller number was probably meant in radians
# A bound outside these, per unit of output, has probably lost its unit.
_LEAST_SMAX = 1e-12
_MAX_SMAX = {"m": 1.0, "rad": 100.0}
_MAX_DECIBELS = 200  # keeps the power from overflowing


@design.command()
def pid(
    smax: Annotated[
        str,
        typer.Option(
            metavar="X", help='The most error per volt of disturbance: "2.5 mm/V" or "-52 dB".'
        ),
    ],
    phase_margin: Annotated[
        str, typer.Option(metavar="X", help="The least phase margin, in degrees.")
    ],
    rig: options.RigOption = None,
    overrides: options.SetOption = None,
    axis: options.AxisOption = None,
    rule: Annotated[
        str,
        typer.Option(
            metavar="RULE",
            help="paper: the paper's rule. loop: a search on the whole loop. "
            "auto: the first of those that works.",
        ),
    ] = "auto",
    rate: options.RateOption = "5 kHz",
    as_json: options.JsonOption = False,
) -> None:
    """Design a PID with its differentiator and filters, and give the whole loop's margins.

    The exit status is 1, and there are no gains, if none are found that work.

    Example: rtctl design pid --smax "2.5 mm/V" --phase-margin 60
    """
    from rtctl.config.loading import load_rig
    from rtctl.design.pid import RULES, PidDesigner
    from rtctl.design.report import pid_json, pid_text
    from rtctl.design.results import Refusal
    from rtctl.linear.loop_shaping import Specification

    margin = options.parse_option("--phase-margin", phase_margin, "deg")
    if not _LEAST_PHASE_MARGIN <= margin < 90:
        raise InputError(
            f"--phase-margin: is {margin:g}°: choose from 2° to below 90°, or write rad after it"
        )
    if rule.lower() not in RULES:
        raise InputError(f'--rule: "{rule[:40]}" is not a rule: {suggest(rule, RULES)}')
    hertz = options.parse_rate(rate)
    designer = PidDesigner(
        load_rig(rig or options.environment_rig(), hertz, overrides), axis, hertz
    )
    specification = Specification(_parse_smax(smax, designer.plant.units), margin)
    result = designer.design(specification, rule.lower())
    if isinstance(result.outcome, Refusal):
        _end_without_gains(result.outcome.reason, pid_json(result), as_json)
    printing.print_result(pid_text(result), pid_json(result), as_json)


def _end_without_gains(reason: str, json: "Json", as_json: bool) -> NoReturn:
    """Nothing goes to standard output that could be pasted."""
    printing.print_message(f"no gains: {reason}", style="bold red")
    if as_json:
        printing.print_result(None, json, as_json)
    raise typer.Exit(exit_status.DID_NOT_HOLD)


def _parse_smax(text: str, units: "AxisUnits") -> float:
    """Reads a quantity in the axis's units, or decibels of 1 m/V."""
    from rtctl.units.quantities import in_units

    in_decibels = re.fullmatch(r"(.*?)\s*db", text.strip(), re.IGNORECASE)
    if in_decibels:
        decibels = options.parse_option("--smax", in_decibels[1], "")
        smax = 10 ** (min(decibels, _MAX_DECIBELS) / 20)
    else:
        with in_units(units):
            smax = options.parse_option("--smax", text, "m/V")
    if not _LEAST_SMAX < smax < _MAX_SMAX[units.position]:
        usual_unit = "mm" if units.position == "m" else "deg"
        raise InputError(
            f"--smax: is {smax:g} {units.of('m/V')}, which cannot be meant: "
            f'write it like "2.5 {usual_unit}/{units.output}" or "-52 dB"'
        )
    return smax


@design.command()
def chosm(
    config: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CONFIG]",
            help="The experiment whose gains and disturbance are checked. "
            "Default: the paper's chirp.",
        ),
    ] = None,
    lipschitz: Annotated[
        str | None, typer.Option("--L", "-L", metavar="X", help="The scale of the gains.")
    ] = None,
    rig: options.RigOption = None,
    overrides: options.SetOption = None,
    axis: options.AxisOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Scale CHOSM's gains by L, and check them on the whole loop and against the disturbance.

    The exit status is 1, and there are no gains, if they do not work on the rig's model.

    Example: rtctl design chosm configs/chirp_chosm.yaml --L 0.8
    """
    from rtctl.design.report import chosm_json, chosm_text
    from rtctl.design.results import Refusal

    scale = options.parse_positive("--L", lipschitz, "")
    if config:
        result = _design_chosm_for(config, scale, rig, overrides, axis)
    else:
        result = _design_chosm_for_papers_chirp(scale, rig, overrides, axis)
    if isinstance(result.outcome, Refusal):
        _end_without_gains(result.outcome.reason, chosm_json(result), as_json)
    printing.print_result(chosm_text(result), chosm_json(result), as_json)


def _design_chosm_for(
    config: Path,
    scale: float | None,
    rig: Path | None,
    overrides: list[str] | None,
    axis_name: str | None,
) -> "ChosmDesign":
    from rtctl.config.document import Change, parse_overrides
    from rtctl.config.loading import load_with_fallback
    from rtctl.design.chosm import design_chosm
    from rtctl.design.site import modelled_axis

    changes = parse_overrides(overrides)
    # The rig alone tells under which key the axis's controller stands.
    rig_changes = [change for change in changes if change.key[0] == "rig"]
    unscaled = load_with_fallback(config, rig, rig_changes, options.environment_rig)
    axis = modelled_axis(unscaled.rig, axis_name)
    if scale is not None:
        changes = [
            Change((*axis.key, "controller"), {"type": "chosm", "L": scale}, "--L"),
            *changes,
        ]
    experiment = load_with_fallback(config, rig, changes, options.environment_rig)
    task = experiment.task(axis_name)
    return design_chosm(
        experiment.name, task, experiment.rig, task.axis, experiment.rate, experiment
    )


def _design_chosm_for_papers_chirp(
    scale: float | None, rig: Path | None, overrides: list[str] | None, axis_name: str | None
) -> "ChosmDesign":
    """The chirp need not fit the rig: it only lends its gains and its disturbance."""
    from rtctl.config.document import Change, parse_overrides
    from rtctl.config.loading import load, load_rig
    from rtctl.config.shipped import shipped
    from rtctl.design.chosm import design_chosm
    from rtctl.design.site import modelled_axis

    rig_file: Path | str | None = rig
    rig_changes = []
    chirp_changes = []
    if scale is not None:
        chirp_changes.append(Change(("controller",), {"type": "chosm", "L": scale}, "--L"))
    for change in parse_overrides(overrides):
        if change.key == ("rig",):
            rig_file = rig_file or str(change.value)
        elif change.key[0] == "rig":
            rig_changes.append(change)
        else:
            chirp_changes.append(change)
    chirp = load(shipped() / "chirp_chosm.yaml", None, chirp_changes)
    users_rig = load_rig(rig_file or options.environment_rig(), chirp.rate, rig_changes)
    axis = modelled_axis(users_rig, axis_name)
    return design_chosm("the paper's chirp", chirp.task(), users_rig, axis, chirp.rate)


@design.command()
def red(
    file: Annotated[Path, typer.Argument(metavar="LOG", help="A log, or another program's file.")],
    output_column: options.PositionColumnOption = None,
    time: options.TimeColumnOption = None,
    rate: options.SamplingOption = None,
    time_unit: options.TimeUnitOption = None,
    units: options.UnitOption = None,
    decimal: options.DecimalOption = None,
    titles: options.TitlesOption = None,
    axis: options.AxisOption = None,
    plot: Annotated[
        Path | None, typer.Option("-o", "--plot", metavar="FILE", help="Draw the comparison.")
    ] = None,
    force: options.ForceOption = False,
    as_json: options.JsonOption = False,
) -> None:
    """Choose RED's r for a recorded motion, and compare it with the low-pass differentiator.

    Example: rtctl design red red.h5 -o red.png
    """
    from rtctl.design.red import design_red
    from rtctl.design.report import red_json, red_text

    options.check_figure_name(plot)
    choices = options.record_choices(time, rate, time_unit, units, decimal, titles)
    columns = replace(choices, output=output_column)
    result = design_red(file, columns, axis)
    for note in result.notes:
        printing.print_message(f"note: {note}")
    if result.choice.flaw:
        _end_without_gains(result.choice.flaw, red_json(result), as_json)
    printing.print_result(red_text(result), red_json(result), as_json)
    if plot:
        from rtctl.design.red_figure import plot_differentiators

        plot_differentiators(result, plot)
        printing.print_message(f"wrote {plot}")
