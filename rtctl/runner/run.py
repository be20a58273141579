"""Runs an experiment into a log: every check first, then the run."""

import os
import shutil
import signal
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from rtctl.config.experiment import FASTEST_PACED
from rtctl.config.loading import FileName
from rtctl.contract.sensor import pulled_cable
from rtctl.errors import UNSAFE, InputError, RigError
from rtctl.log.journal import journal_path
from rtctl.log.model import Header, SignalsInMemory, row_dtype
from rtctl.log.reader import read_log
from rtctl.log.writer import SPARE_BYTES, claim
from rtctl.model.experiment import Experiment
from rtctl.paths import usable
from rtctl.runner.engine.endless import Endless
from rtctl.runner.engine.interrupts import Interrupts
from rtctl.runner.engine.machine import Machine
from rtctl.runner.engine.program import Program, program_for
from rtctl.runner.engine.progress import Audience
from rtctl.runner.engine.rehearsal import WouldTrip, preview_differentiators, rehearse
from rtctl.runner.engine.result import Result
from rtctl.runner.engine.unpaced import run_unpaced, stepped_driver
from rtctl.runner.engine.whole_logs import note_whole
from rtctl.runner.paced.held_pins import RigOutputs, abandoned_pins, describe
from rtctl.runner.paced.ownership import claim_rig
from rtctl.stopping import Ticket
from rtctl.system import linux as system

_UNCONFIRMED = (
    "the last run on this rig has not confirmed its safe output, so the coil counts as driven ever since. "
    "Unless this run is to take it over, use `rtctl safe --rig FILE`"
)


def run(
    experiment: Experiment,
    output: FileName | None = None,
    *,
    fast: bool = False,
    rehearsal: bool = True,
) -> Result:
    """Runs an experiment on its rig and logs it to `output`, or to a dated file in `runs/`.

    A trip is a result, not an exception: look at `.status`. Ctrl-C parks, closes the log, and then raises
    `KeyboardInterrupt`, so that a script does not go on to its next run.
    """
    result, signum = run_watched(
        experiment, output, fast=fast, rehearsal=rehearsal, audience=Audience()
    )
    if signum is not None:
        signal.raise_signal(signum)
    if result is None:
        raise RigError("a signal came before the run began")
    return result


def run_watched(
    experiment: Experiment,
    output: FileName | None,
    *,
    fast: bool,
    rehearsal: bool,
    audience: Audience,
) -> tuple[Result | None, int | None]:
    """Also gives the signal that ended the run. There is no result if that came before the first tick."""
    if output is not None:
        usable(output, "written")
    driver = stepped_driver(experiment) if fast else experiment.rig.driver(experiment.rate)
    ticket, claims = (
        Ticket(experiment.name, "" if output is None else str(Path(output).absolute())),
        [],
    )
    with ExitStack() as stack:
        if not fast:
            if experiment.rate > FASTEST_PACED:
                raise RigError(
                    f"{experiment.name}: cannot be paced above 1 MHz: add --fast, or lower the rate"
                )
            system.require_linux("a paced run", "use --fast on a simulated rig")
            ticket = stack.enter_context(ticket)
            if driver.resource:
                claims.append(stack.enter_context(claim_rig(driver.resource)).fileno())
        program = program_now(experiment, audience)
        if rehearsal and not driver.stepped:
            _rehearse(experiment, program, audience, ticket)
        elif rehearsal and experiment.rig.driver_name == "sim":
            _preview(experiment, program, audience)
        if ticket.request:
            raise _cancelled(experiment)
        interrupts = stack.enter_context(Interrupts(suspendable=driver.stepped))
        path, header = _claim_log(output, experiment.name), None
        try:
            machine = Machine(program, driver.signals_type)
            _check_room(path, machine, copies=1 if fast else 2)
            if fast:
                header = run_unpaced(experiment, program, path, interrupts, audience)
            else:
                from rtctl.runner.paced.supervisor import Supervisor

                header = Supervisor(experiment, machine, path, interrupts, audience).run(
                    ticket, claims
                )
        except OSError as error:
            raise RigError(
                f"{error.filename or path}: {error.strerror}: mend that, or log elsewhere with -o"
            ) from None
        finally:
            if header is None and not os.path.lexists(journal_path(path)) and not _has_rows(path):
                path.unlink(missing_ok=True)
    if header is None:
        if interrupts.signum is None:
            raise _cancelled(experiment)
        return None, interrupts.signum
    result = _result(header, path)
    audience.warn(result.warnings if audience.hears_guards else ())
    return result, interrupts.signum


def program_now(experiment: Experiment, audience: Audience) -> Program:
    """The program of a run that begins now, on a coil as warm as earlier runs have left it. Warns of the rig."""
    driver = experiment.rig.driver(experiment.rate)
    outputs = RigOutputs(experiment.rig, driver)
    audience.warn(experiment.warnings)
    for finding in pulled_cable(driver, experiment.rig.readings):
        if finding.level != "ok":
            audience.warn([f"{finding.topic}: {finding.text}: {finding.mend}"])
    if outputs.pins:
        _check_abandoned_pins(outputs, audience)
    return program_for(experiment, outputs.heat())


def _check_abandoned_pins(outputs: RigOutputs, audience: Audience) -> None:
    """A run takes its own pins over, with their heat. It would enable the amplifier of another, and not guard it."""
    abandoned = abandoned_pins()
    others = [held for held in abandoned if held.pin not in outputs.pins.values()]
    if on_this_device := [held for held in others if outputs.shares_device_with(held)]:
        raise RigError(f"{UNSAFE}. {describe(on_this_device)}")
    if len(others) < len(abandoned):
        audience.warn([_UNCONFIRMED])
    if on_other_cards := [held for held in others if held.on_card]:
        audience.warn([describe(on_other_cards)])


def _rehearse(experiment: Experiment, program: Program, audience: Audience, ticket: Ticket) -> None:
    def count(done: int, total: int) -> None:
        if ticket.request:
            raise _cancelled(experiment)
        audience.on_rehearsal(done, total)

    try:
        audience.warn(rehearse(experiment, program, count))
    except WouldTrip as error:
        raise RigError(f"{error}. Nothing was energised; --no-rehearsal overrides this") from None


def _preview(experiment: Experiment, program: Program, audience: Audience) -> None:
    try:
        audience.warn(preview_differentiators(experiment, program))
    except WouldTrip as error:
        raise RigError(f"{error}. --no-rehearsal overrides this") from None
    except Endless:
        pass  # the run itself logs the rows that lead up to it


def _cancelled(experiment: Experiment) -> RigError:
    return RigError(
        f"{experiment.name}: was cancelled by `rtctl stop` before it began. Nothing was energised"
    )


def _claim_log(output: FileName | None, name: str) -> Path:
    if isinstance(output, str) and output.endswith(("/", os.sep)):
        with suppress(OSError):  # then `claim` says what is wrong
            Path(output).mkdir(parents=True, exist_ok=True)
    return claim(None if output is None else Path(output), name)


def _result(header: Header, path: Path) -> Result:
    try:
        signals = read_log(path).signals
    except InputError as error:
        if header.attributes["status"] in ("completed", "stopped"):
            header.attributes.update(
                status="fault", stop_reason=f"its log cannot be read back: {error}"
            )
        return Result(header, SignalsInMemory(np.empty(0, row_dtype(header.columns))), path)
    note_whole(path, header.attributes["status"] != "fault")
    return Result(header, signals, path)


def _has_rows(path: Path) -> bool:
    try:
        return read_log(path).signals.rows > 0
    except InputError:
        return False


def _check_room(path: Path, machine: Machine, copies: int) -> None:
    """A paced run keeps a journal beside its log, so it needs room for two copies."""
    needed = copies * machine.program.ticks * machine.row.itemsize + 2 * SPARE_BYTES
    needed += 2 * copies * sum(table.nbytes for table in machine.program.tables.values())
    free = shutil.disk_usage(path).free
    if free < needed:
        raise RigError(
            f"{path}: the run needs {needed / 1e6:,.0f} MB, and the disk has {free / 1e6:,.0f} MB free: "
            "make room, shorten the run, or log elsewhere with -o"
        )
