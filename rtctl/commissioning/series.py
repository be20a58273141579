"""A series of ordinary runs, whose logs go into one folder. Autotune and learn are each one."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rtctl.errors import InputError, RtctlError
from rtctl.log.contents import EXPERIMENT, Recording
from rtctl.log.layout import qualified_name
from rtctl.model.experiment import Experiment
from rtctl.numerics.arrays import Values
from rtctl.paths import check_path
from rtctl.runner.engine.progress import ProgressListener, log_warning
from rtctl.runner.engine.rehearsal import rehearse
from rtctl.runner.engine.result import Result
from rtctl.runner.engine.unpaced import stepped_driver
from rtctl.runner.run import run_with_listener
from rtctl.system import signals

_SEEDS_PER_STREAM = 1 << 32  # so that no two axes ever get the same seed
_CONTINUOUS_SIGNALS = ("position", "error", "reference")


@contextmanager
def _silent_listener(run_name: str) -> Iterator[ProgressListener]:
    yield ProgressListener()


@dataclass(frozen=True)
class SeriesListener:
    """Whoever follows a series. By default, only its warnings are logged."""

    say: Callable[[str], None] = lambda text: None  # gets each step of its reasoning
    warn: Callable[[str], None] = log_warning
    follow_run: Callable[[str], AbstractContextManager[ProgressListener]] = _silent_listener


class SeriesEnded(Exception):
    """A series cannot go on. `status` is `failed`, `tripped`, `fault` or `stopped`."""

    def __init__(self, status: str, reason: str, result: Result | None = None) -> None:
        super().__init__(reason)
        self.status = status
        self.result = result  # of the run that ended it, if one did


@dataclass
class Series:
    folder: Path
    fast: bool
    listener: SeriesListener
    results: list[Result] = field(default_factory=list)
    signum: int | None = None  # of the signal that ended it

    def begin(self, first: Experiment, file_names: Iterable[str]) -> None:
        """Checks what would otherwise fail only after the rig has moved, and makes the folder.

        `file_names` are those that will be written beside the logs. Raises `InputError`.
        """
        if self.fast:
            stepped_driver(first)
        paths = [check_path(self.folder / name, "written") for name in file_names]
        existing = [path for path in paths if os.path.lexists(path)]
        existing += sorted(self.folder.glob("[0-9][0-9]_*.h5"))
        if existing:
            raise InputError(f"{existing[0]}: exists already: choose another folder with -o")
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
    def logs(self) -> list[Path]:
        return [result.path for result in self.results if result.path]

    @property
    def rig_time(self) -> float:
        """The seconds that all runs so far have taken, with their approaches and parks."""
        runs = [result for result in self.results if result.signals.rows]
        return sum((int(run.signals["tick"][-1]) + 1) / run.rate for run in runs)

    def with_new_noise(self, experiment: Experiment) -> Experiment:
        """Reseeds a simulated rig. Its noise would otherwise repeat, and could be learnt."""
        rig = experiment.rig
        if not rig.has_true_plant:
            return experiment
        first_seed = rig.driver_options.seed + len(self.results)
        # An axis with a seed of its own has its own stream. The others share the driver's, None.
        streams: list[str | None] = []
        setups = []
        for setup in rig.driver_choice.axes:
            stream = setup.name if "seed" in setup.own_keys else None
            if stream not in streams:
                streams.append(stream)
            seed = first_seed + streams.index(stream) * _SEEDS_PER_STREAM
            setups.append(replace(setup, options=setup.options.model_copy(update={"seed": seed})))
        driver_choice = replace(rig.driver_choice, axes=tuple(setups))
        return replace(experiment, rig=replace(rig, driver_choice=driver_choice))

    def rehearse(self, experiment: Experiment) -> None:
        """Raises `WouldTrip`. A simulated rig is rehearsed too, to refuse what a real one would."""
        if experiment.rig.has_model:
            rehearse(experiment)

    def run(self, experiment: Experiment, *, rough_model: bool = False) -> Result:
        """Runs the experiment into the next log. Raises `SeriesEnded` unless it completes.

        With a `rough_model` the guards' warnings are expected, and go to the log alone.
        """
        log = self.folder / f"{len(self.results) + 1:02}_{experiment.name}.h5"
        try:
            with self.listener.follow_run(experiment.name) as listener:
                listener.wants_guard_warnings = not rough_model
                result, self.signum = run_with_listener(
                    experiment, log, fast=self.fast, rehearsal=True, listener=listener
                )
        except RtctlError as error:
            if not self.results:  # nothing has moved, so it is an ordinary refusal
                raise
            raise SeriesEnded("failed", str(error)) from None

        if result is not None:
            self.results.append(result)
            if result.status not in ("completed", "stopped"):
                raise SeriesEnded(result.status, f"{log}: {result.stop_reason}", result)
        if result is None or result.status == "stopped" or self.signum is not None:
            raise SeriesEnded("stopped", f"it was stopped during {experiment.name}")
        return result

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Makes Ctrl-C between two runs end the series as it does during one."""
        try:
            yield
        except KeyboardInterrupt:
            self.signum = signals.CTRL_C
            raise SeriesEnded("stopped", "it was stopped between two runs") from None

    def pass_on_signal(self) -> None:
        """Raises the signal that ended the series again, so that a script does not go on."""
        if self.signum is not None:
            signals.raise_again(self.signum)


def experiment_signals(result: Recording, axis: str, ticks: int, *names: str) -> list[Values]:
    """Returns the axis's signals, with a value for each of the experiment phase's first `ticks`.

    Over a missed tick, positions are interpolated, and outputs are held as the rig held them.
    """
    in_experiment = result.signals["phase"] == EXPERIMENT
    logged_ticks = np.round(result.signals["time"][in_experiment] * result.rate)
    wanted_ticks = np.arange(ticks)
    latest_row = np.searchsorted(logged_ticks, wanted_ticks, "right").clip(1) - 1
    signals = []
    for name in names:
        values = result.signals[qualified_name(axis, name)][in_experiment]
        if name in _CONTINUOUS_SIGNALS:
            signals.append(np.interp(wanted_ticks, logged_ticks, values))
        else:
            signals.append(values[latest_row])
    return signals
