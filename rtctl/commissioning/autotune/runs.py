"""The procedure's runs: each is rehearsed first, and all of them keep within the time that the plan has promised."""

from collections.abc import Iterator
from contextlib import contextmanager

from rtctl.commissioning.autotune.bench import Bench
from rtctl.commissioning.autotune.excitations import Excitation
from rtctl.commissioning.autotune.findings import Findings
from rtctl.commissioning.autotune.polarity import wiring_fault
from rtctl.commissioning.series import Ended, Series
from rtctl.errors import InputError
from rtctl.model.experiment import Experiment
from rtctl.model.task import Task
from rtctl.numerics.rounding import rounded
from rtctl.runner.engine.program import program_for
from rtctl.runner.engine.rehearsal import WouldTrip
from rtctl.runner.engine.result import Result
from rtctl.views.formatting import quantity

MOST_RIG_TIME = 300.0  # s
_WEAKER = (1.0, 0.65, 0.4, 0.25, 0.15)


class Refused(Ended):
    """A run that was not begun."""

    def __init__(self, reason: str) -> None:
        super().__init__("failed", reason)


class Runs:
    def __init__(self, bench: Bench, series: Series) -> None:
        self.bench = bench
        self.series = series
        self.findings = Findings()

    def say(self, text: str) -> None:
        self.findings.reasoning.append(text)
        self.series.watcher.say(text)

    def warn(self, text: str) -> None:
        self.findings.warnings.append(text)
        self.series.watcher.warn(text)

    def length(self, value: float) -> str:
        return quantity(rounded(value, 2), self.bench.axis.units.position)

    def output(self, value: float) -> str:
        return quantity(rounded(value), self.bench.axis.units.output)

    def run(self, name: str, duration: float, task: Task) -> Result:
        with _refusing():
            experiment = self._rehearsed(name, duration, task)
        return self._run(experiment)

    def excite(self, name: str, excitation: Excitation) -> tuple[Excitation, Result]:
        """Weaker, while its rehearsal trips: stopped at a bad moment, a softly held axis coasts far."""
        for factor in _WEAKER:
            weaker = excitation.weaker(factor)
            try:
                with _refusing():
                    experiment = self._rehearsed(
                        name, weaker.duration, weaker.task(self.bench.axis)
                    )
            except Refused as error:
                refusal = error
            else:
                return weaker, self._run(experiment)
        raise refusal

    def _rehearsed(self, name: str, duration: float, task: Task) -> Experiment:
        experiment = self.series.with_new_noise(self.bench.experiment(name, duration, task))
        self.series.rehearse(experiment)
        return experiment

    def _run(self, experiment: Experiment) -> Result:
        if self.series.rig_time + program_for(experiment).ticks / experiment.rate > MOST_RIG_TIME:
            raise Refused(
                f"one more run would take it past {MOST_RIG_TIME:g} s on the rig: shorten transfer.lift and "
                "transfer.park, or start again from the rig file that it has written"
            )
        rough = self.findings.identified is None
        try:
            return self.series.run(experiment, rough=rough)
        except Ended as ended:
            if rough and (fault := self._wiring_fault(ended)):
                raise Ended(ended.status, f"{fault}. See {ended}") from None
            raise

    def _wiring_fault(self, ended: Ended) -> str:
        """Empty unless this axis has tripped, and in a way that shows one."""
        result = ended.result
        if (
            result is None
            or ended.status != "tripped"
            or (result.trip_source or "") != self.bench.name
        ):
            return ""
        return wiring_fault(result, self.bench.axis)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (WouldTrip, InputError) as error:
        raise Refused(str(error)) from None
