"""Simulates a study's cases, and gives their metrics. A result depends on its case alone."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import product
from typing import Any, NamedTuple

from numpy.typing import NDArray

from rtctl._version import __version__
from rtctl.analysis.metrics import Metrics, Tallies
from rtctl.analysis.signal_metrics import SignalMetric, SignalTally
from rtctl.config.loading import Portable
from rtctl.contract.sample import Alert, Trip
from rtctl.design.experiment_loop import PEAK, simulated_peak
from rtctl.errors import InputError
from rtctl.jit.bad_index import BadIndexError
from rtctl.jit.record import memory_of
from rtctl.log.layout import qualified
from rtctl.model.experiment import Experiment
from rtctl.runner.engine.program import Program
from rtctl.runner.engine.pulse_test import knock
from rtctl.runner.engine.unpaced import Simulation
from rtctl.runner.engine.velocity_check import VelocityCheck, checks_of_study, ran_soundly, verdict
from rtctl.simd.batch_simulation import play, ready_for
from rtctl.studies.cases import Case, CaseLoader
from rtctl.studies.outcome import Outcome, Status

# The guards that only warn in a simulation.
_WARNING_GUARDS = {
    Alert.SATURATION: "limits.saturation",
    Alert.NO_RESPONSE: "limits.response",
    Alert.OSCILLATION: "limits.oscillation",
}


class _Trial(NamedTuple):
    """An open simulation, and what accumulates its metrics."""

    run: Simulation
    axis_tallies: Tallies
    signal_tally: SignalTally
    sensitivity_peaks: Metrics
    velocity_checks: dict[str, VelocityCheck]

    def add(self, rows: NDArray[Any]) -> None:
        self.signal_tally.add(rows)
        for check in self.velocity_checks.values():
            check.add(rows)

    def outcome(self) -> Outcome:
        run = self.run
        progress = run.machine.exchange.written / run.machine.program.ticks
        if trip := run.machine.sample.trip:
            reason = run.ending(run.header()).reason
            return Outcome(Status.TRIPPED, reason, progress, bad_index=trip == Trip.INDEX_ERROR)
        _, refusal = verdict(run.experiment, self.velocity_checks, refuses=ran_soundly(run.machine))
        if refusal:
            return Outcome(Status.REFUSED, refusal, progress)
        metrics = self.axis_tallies.metrics() | self.signal_tally.metrics() | self.sensitivity_peaks
        return Outcome(Status.COMPLETED, self._caveat(), progress, metrics)

    def _caveat(self) -> str:
        machine = self.run.machine
        guards = [
            qualified(axis, key)
            for axis, (alert, key) in product(machine.program.axes, _WARNING_GUARDS.items())
            if machine.memory.guard(axis).guard_alerts >> alert & 1
        ]
        return f"would trip on a HIL or hardware rig ({', '.join(guards)})" if guards else ""


class Evaluation(NamedTuple):
    """All that a worker needs to know. It keeps no rows."""

    base: Portable
    span: tuple[float, float]  # s: over which the metrics are taken
    signal_metrics: Sequence[SignalMetric] = ()
    sensitivity_axes: Sequence[str] = ()  # those whose sensitivity peak is wanted
    compiles: bool = False  # for the lanes
    version: str = __version__

    def outcomes(self, cases: Sequence[Case]) -> list[Outcome]:
        if self.version != __version__:
            raise InputError(f"a worker has rtctl {__version__}: install {self.version} there")
        with ExitStack() as stack:
            begun = self._begin_all(cases, stack)
            trials = [trial for trial in begun if isinstance(trial, _Trial)]
            runs = [trial.run for trial in trials]
            for number, rows in play(runs, self._signals(trials), compiles=self.compiles):
                trials[number].add(rows)
            return [entry.outcome() if isinstance(entry, _Trial) else entry for entry in begun]

    def prepare(self, examples: Sequence[Case], lanes: int) -> bool:
        """Compiles what cases like these need. Returns whether that many of them can step side by side."""
        with ExitStack() as stack:
            nominal = self._trial(*CaseLoader(self.base).load(Case()), stack, {})
            begun = self._replace(sensitivity_axes=())._begin_all(examples, stack)
            trials = [trial for trial in begun if isinstance(trial, _Trial)] or [nominal]
            return ready_for(
                [trial.run for trial in trials],
                self._signals(trials),
                lanes,
                compiles=self.compiles,
            )

    def _signals(self, trials: Sequence[_Trial]) -> set[str]:
        """Returns the names of those that the trials read from the rows."""
        signals: set[str] = set()
        for trial in trials:
            for check in trial.velocity_checks.values():
                signals.update(check.signals)
        for metric in self.signal_metrics:
            signals.update(("phase", "time", metric.signal))
        return signals

    def _begin_all(self, cases: Sequence[Case], stack: ExitStack) -> list[_Trial | Outcome]:
        loader = CaseLoader(self.base)
        return [self._begin(loader, case, stack) for case in cases]

    def _begin(self, loader: CaseLoader, case: Case, stack: ExitStack) -> _Trial | Outcome:
        """Returns the outcome at once if that needs no run of the experiment."""
        try:
            experiment, program = loader.load(case)
            if case.knock:
                return _knock_outcome(experiment, program)
            self._check_span(experiment)
            peaks: Metrics = {
                qualified(axis, PEAK): simulated_peak(experiment, axis)
                for axis in self.sensitivity_axes
            }
            if (
                math.inf in peaks.values()
            ):  # friction may hide that from a simulation, until something frees the axis
                return Outcome(Status.UNSTABLE, "the loop is unstable")
            return self._trial(experiment, program, stack, peaks)
        except InputError as error:  # each value is valid, but this combination is not
            return Outcome(Status.REFUSED, str(error), bad_index=isinstance(error, BadIndexError))

    def _check_span(self, experiment: Experiment) -> None:
        start, end = self.span
        if (
            start >= experiment.duration
            or experiment.duration + 1 / experiment.rate < end < math.inf
        ):
            raise InputError(
                f"it ends at {experiment.duration:g} s, and does not cover the study's from and to"
            )

    def _trial(
        self, experiment: Experiment, program: Program, stack: ExitStack, peaks: Metrics
    ) -> _Trial:
        run = stack.enter_context(Simulation(experiment, program).opened())
        for metric in self.signal_metrics:
            if metric.signal not in (run.machine.row.names or ()):
                raise InputError(
                    f"this run does not log {metric.signal}: judge by a signal that every run has"
                )
        records = {role: memory_of(record) for role, record in run.machine.program.records.items()}
        tallies = Tallies(experiment.layout, records, experiment.rate, self.span)
        run.machine.memory.sums.update(tallies.sums)
        signal_tally = SignalTally(self.signal_metrics, self.span)
        return _Trial(run, tallies, signal_tally, peaks, checks_of_study(experiment, program))


def _knock_outcome(experiment: Experiment, program: Program) -> Outcome:
    if failure := knock(experiment, program):
        return Outcome(Status.UNSTABLE, str(failure))
    return Outcome(Status.RECOVERED)
