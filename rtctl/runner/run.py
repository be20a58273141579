"""Runs an experiment into a log: every check first, then the run."""

import os
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtctl.config.experiment import Experiment
from rtctl.config.loading import FileName
from rtctl.errors import InputError, RigError
from rtctl.log.journal import journal_path
from rtctl.log.model import SignalsInMemory, row_dtype
from rtctl.log.reader import read_log
from rtctl.log.writer import SPARE_BYTES, claim
from rtctl.realtime import system
from rtctl.runner.interrupts import Interrupts
from rtctl.runner.machine import Machine
from rtctl.runner.program import program_for
from rtctl.runner.progress import Watcher
from rtctl.runner.result import Result
from rtctl.runner.unpaced import rehearse, run_unpaced, stepped_driver


def run(
    experiment: Experiment, output: FileName | None = None, *, fast: bool = False, rehearsal: bool = True
) -> Result:
    """Runs an experiment on its rig and logs it to `output`, or to a dated file in `runs/`.

    A trip is a result, not an exception: look at `.status`. Ctrl-C parks, closes the log, and then raises
    `KeyboardInterrupt`, so that a script does not go on to its next run.
    """
    result, signum = run_watched(experiment, output, fast=fast, rehearsal=rehearsal, watcher=None)
    if signum is not None:
        signal.raise_signal(signum)
    if result is None:
        raise RigError("a signal came before the run began")
    return result


def run_watched(
    experiment: Experiment, output: FileName | None, *, fast: bool, rehearsal: bool, watcher: Watcher | None
) -> tuple[Result | None, int | None]:
    """Also gives the signal that ended the run. There is no result if that came before the first tick."""
    driver = stepped_driver(experiment) if fast else experiment.rig.driver(experiment.rate)
    if not fast:
        system.require_linux("a paced run", "use --fast on a simulated rig")
    if rehearsal and not driver.stepped:
        try:
            rehearse(experiment)
        except RigError as error:
            raise RigError(f"{error}. Nothing was energised; --no-rehearsal overrides this") from None
    with Interrupts() as interrupts:
        if isinstance(output, str) and output.endswith(("/", os.sep)):
            with suppress(OSError):  # then `claim` says what is wrong
                Path(output).mkdir(parents=True, exist_ok=True)
        path = claim(None if output is None else Path(output), experiment.name)
        header = None
        try:
            _check_room(path, Machine(program_for(experiment), driver.signals_type), copies=1 if fast else 2)
            if fast:
                header = run_unpaced(experiment, path, interrupts, watcher)
            else:
                from rtctl.runner.supervisor import Supervisor

                header = Supervisor(experiment, path, interrupts, watcher).run()
        except OSError as error:
            raise RigError(f"{error.filename or path}: {error.strerror}: mend that, or log elsewhere with -o") from None
        finally:
            if header is None and not journal_path(path).exists() and not _has_rows(path):
                path.unlink(missing_ok=True)
    if header is None:
        return None, interrupts.signum
    try:
        signals = read_log(path).signals
    except InputError:  # the log could not be written, and the status says so
        return Result(header, SignalsInMemory(np.empty(0, row_dtype(header.columns))), path), interrupts.signum
    return Result(header, signals, path), interrupts.signum


def _has_rows(path: Path) -> bool:
    try:
        return read_log(path).signals.rows > 0
    except InputError:
        return False


def _check_room(path: Path, machine: Machine, copies: int) -> None:
    """A paced run keeps a journal beside its log, so it needs room for two copies."""
    needed = copies * machine.program.ticks * machine.row.itemsize + 2 * SPARE_BYTES
    free = shutil.disk_usage(path).free
    if free < needed:
        raise RigError(
            f"{path}: the run needs {needed / 1e6:,.0f} MB, and the disk has {free / 1e6:,.0f} MB free: "
            "make room, shorten the run, or log elsewhere with -o"
        )
