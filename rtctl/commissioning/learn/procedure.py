"""Learns the feed-forward of a repeated motion, from ordinary runs."""

import os
import signal
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rtctl.commissioning.learn.update_law import Learner, Trial
from rtctl.commissioning.series import Ended, Series, Watcher, experiment_signals
from rtctl.config.document import Document, Overrides, dump, parse_overrides
from rtctl.config.loading import FileName, load_with_fallback
from rtctl.config.ranges import value_under
from rtctl.design.experiment_loop import law_of, plant_of
from rtctl.design.site import modelled_axis
from rtctl.errors import InputError
from rtctl.log.model import Recording
from rtctl.log.output import write_new
from rtctl.model.experiment import Experiment
from rtctl.model.keys import refused_in
from rtctl.model.signal_choice import SignalChoice
from rtctl.numerics.arrays import Values
from rtctl.paths import usable
from rtctl.runner.engine.rehearsal import WouldTrip
from rtctl.runner.replay.followed import followed
from rtctl.studies.tuned_file import moved_document
from rtctl.units.quantities import means_no_limit
from rtctl.views.formatting import hertz, quantity

EXPERIMENT = "learnt.yaml"
TABLE = "learnt_feedforward.csv"
FIGURE = "learning.png"
FILES = (EXPERIMENT, TABLE, FIGURE)
_INTERPOLATION = "linear"
_FEWEST_TICKS = 64
_AT_THE_NOISE = 1.15
_GAIN = 0.97  # a trial that leaves more of the best error has gained nothing
_PATIENCE = 3  # such trials in a row
_REFUSALS = 4


@dataclass(frozen=True)
class Learnt:
    """`status` is `completed`; or `failed`, `tripped`, `fault` or `stopped`, with a `reason`."""

    status: str
    reason: str
    simulated: bool
    axis: str | None
    position_unit: str
    rms_errors: list[float]  # one a trial. The first has no learnt feed-forward
    best: int | None  # the number of that trial, from 1
    converged: bool
    noise: float | None
    band: float | None  # rad/s: it has learnt up to here
    experiment: Path | None  # it runs with the best trial's table
    table: Path | None
    figure: Path | None
    logs: list[Path]
    warnings: list[str]


def learn(
    config: FileName,
    output: FileName,
    *,
    rig: FileName | None = None,
    axis: str | None = None,
    trials: int = 10,
    overrides: Overrides | None = None,
    fast: bool = False,
) -> Learnt:
    """Runs an experiment again and again, and improves its feed-forward in between. All goes into the folder `output`.

    A trip is a result, not an exception: look at `.status`. Ctrl-C parks, and then raises `KeyboardInterrupt`.
    """
    series = Series(usable(output, "written"), fast, Watcher())
    outcome = Lessons(Path(config), rig, overrides, lambda: None, axis, series).run(trials)
    if series.signum is not None:
        signal.raise_signal(series.signum)
    return outcome


class Lessons:
    def __init__(
        self,
        config: Path,
        rig: FileName | None,
        overrides: Overrides | None,
        fallback_rig: Callable[[], FileName | None],
        axis: str | None,
        series: Series,
    ) -> None:
        self._config = config
        self._series = series
        self._changes = parse_overrides(overrides)
        self._rig = rig or next(
            (str(change.value) for change in self._changes if change.key == ("rig",)), None
        )
        self._given = load_with_fallback(config, rig, self._changes, fallback_rig)
        self._axis = modelled_axis(self._given.rig, axis)
        self._task = self._given.task(axis)
        if not self._task.has_reference:
            raise InputError(
                f"{config}: {self._axis.name or 'the axis'} has no reference, so no error: give it one"
            )
        self._ticks = round(self._given.duration * self._given.rate)
        if self._ticks < _FEWEST_TICKS:
            raise InputError(
                f"{config}: duration: is under {_FEWEST_TICKS} ticks, too short to learn from: lengthen it"
            )
        self._rms: list[float] = []
        self._warnings: list[str] = []
        self._learner: Learner | None = None
        self._first: Trial | None = None
        # Read now, so that what is written is what was learnt, even if the user edits the file meanwhile.
        self._document = moved_document(
            config, self._given, self._changes, series.folder.absolute()
        )
        series.begin(self._experiment(np.zeros(self._ticks)), FILES)

    def _experiment(self, table: Values) -> Experiment:
        """The given one, with the table added to its feed-forward. Raises `InputError`."""
        with refused_in("the learnt feed-forward"):
            learnt = SignalChoice.table(table, self._given.rate, _INTERPOLATION)
        task = replace(self._task, feedforward=self._task.feedforward.plus(learnt))
        return self._series.with_new_noise(replace(self._given.with_task(task), name="trial"))

    def _feedback(self, run: Recording) -> Values:
        names = ("output", "disturbance", "feedforward")
        output, disturbance, feedforward = experiment_signals(
            run, self._axis.name, self._ticks, *names
        )
        return output - disturbance - feedforward

    def _trial(self, experiment: Experiment, table: Values) -> tuple[Trial, Values]:
        result = self._series.run(experiment)
        name = self._axis.name
        error, output, reference = experiment_signals(
            result, name, self._ticks, "error", "output", "reference"
        )
        trial = Trial(
            table,
            error,
            self._feedback(result) - self._feedback(followed(experiment, result, name)),
        )
        self._rms.append(trial.rms)
        if (
            clipped := np.isin(output, self._axis.limits.output).mean()
        ) > 0.01 and not self._learner:
            self._warn(
                f"the output is at its limit for {clipped:.0%} of the time, where no table helps: "
                "slow the motion or, if the loop oscillates, lower its gains"
            )
        return trial, reference

    def _warn(self, text: str) -> None:
        self._warnings.append(text)
        self._series.watcher.warn(text)

    def _say(self, more: str = "") -> None:
        error = quantity(self._rms[-1], self._axis.units.position)
        self._series.watcher.say(f"trial {len(self._rms)}: {error} rms{more}")

    def _proposed(self, learner: Learner) -> tuple[Experiment, Values] | None:
        refusal = ""
        for _ in range(_REFUSALS):
            try:
                experiment = self._experiment(table := learner.proposal())
                self._series.rehearse(experiment)
            except (WouldTrip, InputError) as error:
                refusal = str(error)
                learner.refused()
            else:
                if refusal:
                    self._warn(
                        f"a smaller step in a narrower band is tried, since the whole one is refused: {refusal}"
                    )
                return experiment, table
        self._warn(f"no further table could be tried: {refusal}")
        return None

    def _check_stability(self) -> None:
        """Friction or the output's limit can keep an unstable loop from tripping, and a table may still improve it."""
        law = law_of(self._task, self._given.rate)
        plant = plant_of(self._given, self._task)
        if law and plant and not plant.margins(law).stable:
            remedy = "find gains with `rtctl design pid` or `rtctl autotune` first"
            raise Ended(
                "failed",
                f"the loop is unstable on the rig's model, and no table mends that: {remedy}",
            )

    def _learn(self, trials: int) -> bool:
        """Whether it has converged."""
        self._check_stability()
        nothing = np.zeros(self._ticks)
        self._first, reference = self._trial(self._experiment(nothing), nothing)
        self._learner = learner = Learner(
            self._axis.plant, self._given.rate, self._first, reference
        )
        self._say()
        idle = 0
        while learner.best.rms > _AT_THE_NOISE * learner.noise and idle < _PATIENCE:
            if len(self._rms) == trials or not (proposed := self._proposed(learner)):
                return False
            band = learner.band
            best_before = learner.best.rms
            trial, _ = self._trial(*proposed)
            verdict = "" if learner.add(trial) else ". That is no better, so it is dropped"
            idle = idle + 1 if trial.rms > _GAIN * best_before else 0
            self._say(f", learnt up to {hertz(band)}{verdict}")
        return True

    def run(self, trials: int) -> Learnt:
        if not 2 <= trials <= 99:
            raise InputError(f"--trials: is {trials}: choose from 2 to 99")
        status = "completed"
        reason = ""
        converged = False
        try:
            with self._series.interruptible():
                converged = self._learn(trials)
        except Ended as ended:
            status = ended.status
            reason = str(ended)
        learner = self._learner
        folder = self._series.folder
        if (
            learner
            and status == "completed"
            and learner.best.rms > max(_GAIN * self._rms[0], 2 * learner.noise)
        ):
            causes = "what is left may not repeat, the loop may oscillate, or the model may need `rtctl identify`"
            status = "failed"
            reason = f"no trial was clearly better than the first: {causes}"
        has_table = learner is not None and status != "failed"
        outcome = Learnt(
            status=status,
            reason=reason,
            simulated=self._series.simulated,
            axis=self._axis.name or None,
            position_unit=self._axis.units.position,
            rms_errors=self._rms,
            best=int(np.argmin(self._rms)) + 1 if learner else None,
            converged=converged and status == "completed",
            noise=learner.noise if learner else None,
            band=learner.learnt_band if learner else None,
            experiment=folder / EXPERIMENT if has_table else None,
            table=folder / TABLE if has_table else None,
            figure=folder / FIGURE if learner else None,
            logs=[result.path for result in self._series.results if result.path],
            warnings=self._warnings,
        )
        if learner and self._first:
            if has_table:
                self._write(learner.best, self._first)
            self._plot(learner.best, self._first, learner.noise)
        return outcome

    def _write(self, best: Trial, first: Trial) -> None:
        folder = self._series.folder
        units = self._axis.units
        rows = (
            f"{tick / self._given.rate:.12g},{value!r}\n"
            for tick, value in enumerate(best.table.tolist())
        )
        write_new(folder / TABLE, [], f"time [s],feedforward [{units.output}]\n" + "".join(rows))
        before = quantity(first.rms, units.position)
        after = quantity(best.rms, units.position)
        where = " in SIMULATION" if self._series.simulated else ""
        comments = [
            f"Written by `rtctl learn` from {self._config.name}.",
            f"The error was {before} rms at first, and {after} with this table{where}.",
            "It suits this motion, rig and load alone.",
        ]
        rig_overrides = [
            change.place for change in self._changes if change.key[0] == "rig" and change.key[1:]
        ]
        if rig_overrides:
            comments.append(f"It was learnt with {', '.join(rig_overrides)}: give that again.")
        write_new(folder / EXPERIMENT, comments, dump(self._learnt_document().data))

    def _learnt_document(self) -> Document:
        """The user's file, with the table as one more term of its feed-forward, and its rig named from the folder."""
        document = self._document.copy()
        key = (*self._task.key, "feedforward")
        given = value_under(document.data, key)
        table = {"type": "table", "file": TABLE, "interpolation": _INTERPOLATION}
        if given is None or given == [] or means_no_limit(given):
            document.set(key, table, document.name)
        elif isinstance(given, list):
            document.set(key, [*given, table], document.name)
        else:
            document.set(key, [given, table], document.name)
        rig = self._rig
        if not rig and isinstance(named := document.data.get("rig"), str):
            rig = self._config.parent / named
        if rig:
            document.data["rig"] = os.path.relpath(rig, self._series.folder.absolute())
        return document

    def _plot(self, best: Trial, first: Trial, noise: float) -> None:
        from rtctl.commissioning.learn.report import plot_learning

        path = self._series.folder / FIGURE
        rate = self._given.rate
        plot_learning(
            path,
            self._rms,
            noise,
            first,
            best,
            rate,
            self._axis.units,
            simulated=self._series.simulated,
        )
