"""Ordinary runs, one after the other, whose logs go into one folder."""

import os
import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rtctl.errors import InputError, RtctlError
from rtctl.log.layout import qualified
from rtctl.log.model import EXPERIMENT, Recording
from rtctl.model.experiment import Experiment
from rtctl.numerics.arrays import Values
from rtctl.paths import usable
from rtctl.runner.engine.progress import Audience, log_warning
from rtctl.runner.engine.rehearsal import rehearse
from rtctl.runner.engine.result import Result
from rtctl.runner.engine.unpaced import stepped_driver
from rtctl.runner.run import run_watched


@contextmanager
def _unwatched(name: str) -> Iterator[Audience]:
    yield Audience()


@dataclass(frozen=True)
class Watcher:
    """Whoever follows a series: `say` gets its reasoning, and `run` gives each run's audience."""

    say: Callable[[str], None] = lambda text: None
    warn: Callable[[str], None] = log_warning
    run: Callable[[str], AbstractContextManager[Audience]] = _unwatched


class Ended(Exception):
    """A series cannot go on. `status` is `failed`, `tripped`, `fault` or `stopped`."""

    def __init__(self, status: str, reason: str, result: Result | None = None) -> None:
        super().__init__(reason)
        self.status = status
        self.result = result


@dataclass
class Series:
    folder: Path
    fast: bool
    watcher: Watcher
    results: list[Result] = field(default_factory=list)
    signum: int | None = None  # of the signal that ended it

    def begin(self, first: Experiment, files: Iterable[str]) -> None:
        """Checks what would otherwise fail only after the rig has moved. `files` are those that it will write."""
        if self.fast:
            stepped_driver(first)
        taken = [
            self.folder / name
            for name in files
            if os.path.lexists(usable(self.folder / name, "written"))
        ]
        if taken := taken or sorted(self.folder.glob("[0-9][0-9]_*.h5")):
            raise InputError(f"{taken[0]}: exists already: choose another folder with -o")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be made ({error.strerror}): choose another with -o"
            ) from None

    @property
    def simulated(self) -> bool:
        return all(result.simulated for result in self.results)

    @property
    def rig_time(self) -> float:
        return sum(
            (int(result.signals["tick"][-1]) + 1) / result.rate
            for result in self.results
            if result.signals.rows
        )

    def with_new_noise(self, experiment: Experiment) -> Experiment:
        """A simulated sensor would otherwise repeat its noise in each run, and that could be learnt."""
        rig = experiment.rig
        if not rig.has_true_plant:
            return experiment
        first_seed = rig.driver_options.seed + len(self.results)
        streams: dict[
            str | None, int
        ] = {}  # by axis that has its own seed; None stands for the driver's
        setups = []
        for setup in rig.driver_choice.axes:
            owner = setup.name if "seed" in setup.own_keys else None
            seed = first_seed + (streams.setdefault(owner, len(streams)) << 32)
            setups.append(replace(setup, options=setup.options.model_copy(update={"seed": seed})))
        driver_choice = replace(rig.driver_choice, axes=tuple(setups))
        return replace(experiment, rig=replace(rig, driver_choice=driver_choice))

    def rehearse(self, experiment: Experiment) -> None:
        """Raises `WouldTrip`. A simulated rig is rehearsed too, so that it refuses what a real one would."""
        if experiment.rig.modelled:
            rehearse(experiment, compiles=True)

    def run(self, experiment: Experiment, *, rough: bool = False) -> Result:
        """Raises `Ended` unless the run completes. On a `rough` model, the guards' warnings go to the log alone."""
        log = self.folder / f"{len(self.results) + 1:02}_{experiment.name}.h5"
        try:
            with self.watcher.run(experiment.name) as audience:
                audience.hears_guards = not rough
                result, self.signum = run_watched(
                    experiment, log, fast=self.fast, rehearsal=True, audience=audience
                )
        except RtctlError as error:
            if not self.results:
                raise
            raise Ended("failed", str(error)) from None
        if result is not None:
            self.results.append(result)
        if result is not None and result.status not in ("completed", "stopped"):
            raise Ended(result.status, f"{log}: {result.stop_reason}", result)
        if result is None or result.status == "stopped" or self.signum is not None:
            raise Ended("stopped", f"it was stopped during {experiment.name}")
        return result

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C between two runs ends the series as it does during one."""
        try:
            yield
        except KeyboardInterrupt:
            self.signum = signal.SIGINT
            raise Ended("stopped", "it was stopped between two runs") from None


def experiment_signals(result: Recording, axis: str, ticks: int, *names: str) -> list[Values]:
    """A value for each of the experiment's `ticks`. Over a missed slot, an output was held and a position moved on."""
    own = result.signals["phase"] == EXPERIMENT
    present, wanted = np.round(result.signals["time"][own] * result.rate), np.arange(ticks)
    latest = np.searchsorted(present, wanted, "right").clip(1) - 1
    columns = {name: result.signals[qualified(axis, name)][own] for name in names}
    moving = ("position", "error", "reference")
    return [
        np.interp(wanted, present, values) if name in moving else values[latest]
        for name, values in columns.items()
    ]
