"""What the commands share: flags, exit statuses and output."""

import json
import logging
import math
import os
import sys
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtctl.errors import InputError, printable

if TYPE_CHECKING:
    from rich.console import Console

    from rtctl.identification.measurements import Columns
    from rtctl.model.experiment import Experiment
    from rtctl.runner.engine.result import Result
    from rtctl.runner.worker_pool import Team

DID_NOT_HOLD = 1
BAD_INPUT = 2
FAULT = 3

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="An experiment file.")]
LogArgument = Annotated[Path, typer.Argument(metavar="LOG", help="A log written by `rtctl run`.")]
RigOption = Annotated[
    Path | None,
    typer.Option(
        "--rig",
        metavar="FILE",
        help="The rig file. Else the rig: key, RTCTL_RIG, or the simulated rig.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key, such as duration=5s or rig.driver.seed=1.",
    ),
]
AxisOption = Annotated[
    str | None, typer.Option("--axis", metavar="NAME", help="The axis, where there are several.")
]
RateOption = Annotated[str, typer.Option("--rate", metavar="RATE", help="The loop's rate.")]
PositionColumn = Annotated[
    str | None,
    typer.Option(
        "--output", metavar="COLUMN", help="The position's column, in another program's file."
    ),
]
TimeColumn = Annotated[
    str | None, typer.Option("--time", metavar="COLUMN", help="The time's column, if not obvious.")
]
SamplingOption = Annotated[
    str | None,
    typer.Option("--rate", metavar="RATE", help="The sampling rate, in place of --time."),
]
TimeUnitOption = Annotated[
    str | None,
    typer.Option(
        "--time-unit", metavar="UNIT", help="The unit of a record's time, such as ms or days."
    ),
]
UnitOption = Annotated[
    list[str] | None,
    typer.Option(
        "--unit", metavar="COLUMN=UNIT", help='A column\'s unit, such as y=mm or "y=5 um".'
    ),
]
DecimalOption = Annotated[
    str | None,
    typer.Option(
        "--decimal", metavar="MARK", help="point or comma, where a record leaves it in doubt."
    ),
]
TitlesOption = Annotated[
    int | None,
    typer.Option("--titles", metavar="LINE", help="The line of a record's titles, or 0 for none."),
]
RunOption = Annotated[
    str | None,
    typer.Option(
        "--run", metavar="NAME", help="With several live runs: a process id, experiment or log."
    ),
]
StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")]
WorkersOption = Annotated[
    int | None, typer.Option("--workers", min=1, max=256, metavar="N", help="Else one per core.")
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster."),
]
MaxRunsOption = Annotated[
    int, typer.Option("--max-runs", metavar="N", help="Refuse a larger study.")
]
DrawnAxisOption = Annotated[
    str | None, typer.Option("--axis", metavar="NAME", help="Draw only this axis.")
]
SignalsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--signals",
        "--signal",
        metavar="A,B",
        help="Draw these instead. Repeat it for another panel.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object, in SI units.")]
FromOption = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help='Start of the span, such as "15 s".')
]
ToOption = Annotated[str | None, typer.Option("--to", metavar="TIME", help="End of the span.")]


def _force_for_this_command(context: typer.Context, given: bool) -> bool:
    if given:
        from rtctl.log.output import forced

        context.with_resource(forced())
    return given


ForceOption = Annotated[
    bool,
    typer.Option(
        "--force",
        callback=_force_for_this_command,
        help="Replace a file that rtctl did not write, or that was changed. Never a log.",
    ),
]


def check_figure_name(path: Path | None) -> None:
    """Refuses now what would otherwise be refused once the work is done."""
    if path is not None:
        from rtctl.log.output import check_replaceable
        from rtctl.log.provenance import FileKind

        check_replaceable(path, FileKind.FIGURE)


class _Stream:
    """A standard stream that may close under us. The run notices by other means, and must end in order."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        return getattr(getattr(sys, self._name), name)

    def write(self, text: str) -> None:
        stream = getattr(sys, self._name)
        if stream is None:
            return
        try:
            encoding = stream.encoding or "utf-8"  # a StringIO has none
            stream.write(text.encode(encoding, "replace").decode(encoding))
            stream.flush()
        except OSError:
            setattr(sys, self._name, open(os.devnull, "w"))  # noqa: PTH123, SIM115

    def flush(self) -> None:
        """`write` has flushed."""


@cache
def console(stream: str = "stderr") -> "Console":
    from rich.console import Console

    file: Any = _Stream(stream)
    screen = Console(file=file, markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = 1000  # a file or pipe gets whole lines
    return screen


def say(message: str, style: str | None = None) -> None:
    console().print(printable(message), style=style, soft_wrap=True)


class SayOnce(logging.Handler):
    """Says each of a logger's messages the first time that it comes."""

    def __init__(self, style: str | None = None) -> None:
        super().__init__()
        self._style = style
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            say(message, self._style)


def say_when_compiling() -> None:
    news = logging.getLogger("rtctl.compiling")
    news.setLevel(logging.INFO)
    news.handlers = [SayOnce("dim")]


def warn(warning: str) -> None:
    say(f"warning: {warning}", style="yellow")


def answer(table: Any, facts: dict[str, Any], as_json: bool, *, warned: bool = False) -> None:
    """A command's result, on standard output, and its warnings, on standard error unless they are there already."""
    for warning in () if warned else facts.get("warnings", ()):
        warn(warning)
    if as_json:
        _Stream("stdout").write(json.dumps(_finite(facts), indent=2) + "\n")
        return
    with console("stdout").capture() as captured:
        console("stdout").print(table, crop=False)
    _Stream("stdout").write("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def environment_rig() -> str | None:
    """Only the command line reads this, so that no script moves a real coil unasked."""
    named = os.environ.get("RTCTL_RIG") or None
    if named and not Path(named).is_file():
        raise InputError(
            f"RTCTL_RIG: {named} is not a file: set it to a rig file's full path, or unset it"
        )
    return named


def load_experiment(config: Path, rig: Path | None, overrides: list[str] | None) -> "Experiment":
    from rtctl.config.loading import load_with_fallback

    return load_with_fallback(config, rig, overrides, environment_rig)


def read_log(path: Path) -> "Result":
    from rtctl.runner.engine.result import open_log, unfinished

    log = open_log(path)
    if notice := unfinished(path):
        say(notice, style="yellow")
    elif log.status == "incomplete":
        say(f"{path}: is incomplete: {log.stop_reason}", style="yellow")
    return log


def record_choices(
    time: str | None,
    rate: str | None,
    time_unit: str | None,
    units: list[str] | None,
    decimal: str | None,
    titles: int | None,
) -> "Columns":
    from rtctl.identification.measurements import Columns

    by_column: dict[str | int, str] = {}
    for text in units or ():
        column, _, unit = text.rpartition("=")
        if not column or not unit:
            raise InputError(
                f"--unit {text[:80]}: needs a column and a unit: write it like --unit y=mm"
            )
        by_column[column] = unit
    return Columns(time, positive("--rate", rate, "Hz"), time_unit, by_column, decimal, titles)


def are_records(files: list[Path], choices: "Columns") -> bool:
    """Whether they are other programs' files, and not logs."""
    from rtctl.identification.measurements import Columns, is_log

    logs = list(filter(is_log, files))
    if logs and (other := next((file for file in files if file not in logs), None)):
        raise InputError(
            f"{other}: is not an rtctl log, and {logs[0]} is: name only logs, or only records"
        )
    if logs and choices != Columns():
        raise InputError(
            f"{logs[0]}: is an rtctl log, whose columns and rate are known: drop the flags that name them"
        )
    return not logs


def flag_value(flag: str, text: str, unit: str) -> float:
    from rtctl.units.quantities import parse_quantity

    try:
        return parse_quantity(text, unit)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def positive(flag: str, text: str | None, unit: str) -> float | None:
    value = None if text is None else flag_value(flag, text, unit)
    if value is not None and not 1e-9 <= value <= 1e12:
        raise InputError(
            f"{flag}: {value:g} is out of range: give a positive value of a usual size"
        )
    return value


def rate_value(text: str) -> float:
    rate = flag_value("--rate", text, "Hz")
    if not 100 <= rate <= 1e6:
        raise InputError(f"--rate: {rate:g} Hz is out of range: choose from 100 Hz to 1 MHz")
    return rate


def time_span(start: str | None, end: str | None) -> tuple[float, float] | None:
    if start is None and end is None:
        return None
    span = (
        flag_value("--from", start or "0", "s"),
        math.inf if end is None else flag_value("--to", end, "s"),
    )
    if span[1] <= span[0]:
        raise InputError("--to: is not after --from: swap them")
    return span


def study_team(workers: int | None, scheduler: str | None) -> "AbstractContextManager[Team]":
    """Enter it before importing anything large, which the workers then import meanwhile."""
    from rtctl.runner.worker_pool import local_team

    return local_team(workers if scheduler is None else 1, "rtctl.studies.evaluation")
