"""Plays a program on the rig's model before it meets the rig: on several noises and plants, cut short, and knocked."""

import copy
import math
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.contract import Phase
from rtctl.contract.driver import Resumable
from rtctl.contract.sample import Request, Trip
from rtctl.errors import RigError
from rtctl.jit.record import memory_of
from rtctl.linear.perturbations import REHEARSAL_TOLERANCE
from rtctl.log.alerts import describe_alerts
from rtctl.log.layout import qualified
from rtctl.log.model import of_axis
from rtctl.model.experiment import Experiment
from rtctl.model.simulated_rig import AS_MODELLED, Truth, common_seed, on_model, plant_changes
from rtctl.runner.engine.header import describe_kernels
from rtctl.runner.engine.limit_margins import Closeness
from rtctl.runner.engine.program import Program, program_for
from rtctl.runner.engine.pulse_test import knock, may_rely_on_friction
from rtctl.runner.engine.trips import describe_trip, source_of
from rtctl.runner.engine.unpaced import Simulation
from rtctl.runner.engine.variations import other_plants
from rtctl.runner.engine.velocity_check import (
    VelocityCheck,
    checks_of_simulation,
    is_guarded,
    ran_soundly,
    verdict,
)
from rtctl.simd.backlog import backlog, set_backlog
from rtctl.simd.batch_simulation import FEWEST, WORTH_COMPILING, play, ready_for
from rtctl.simd.code import WIDTHS
from rtctl.system import linux as system

_BATCH = 8192  # rows
_SEEDS, _FEWER_SEEDS = 8, 4  # the latter for a live change, and for a run of more than
_LONG_RUN = 1_000_000  # ticks
_PREVIEW = 200_000  # ticks, about a tenth of a second of computing
_STOPS = 32
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no periodic signal
_LIVE_HORIZON, _LIVE_GLANCE = (
    600.0,
    30.0,
)  # s: of a live change on the first seed, and in every other trial

Counter = Callable[
    [int, int], None
]  # is told how many of how many ticks are done, and may raise to cancel


class WouldTrip(RigError):
    """The rehearsal's refusal."""


@dataclass(frozen=True)
class Present:
    """A live run after its latest tick."""

    state: NDArray[np.int64]  # as `Machine.state` gives it
    tick: int
    loads: Mapping[str, float]  # the output that would hold each axis still


@dataclass
class _Trial:
    truth: Truth
    until: int  # a tick
    refuses: bool = True  # or only warns
    circumstance: str = ""
    stops: Sequence[int] = ()
    # What came of it.
    done: int = 0
    trip: str | None = None
    alerts: list[str] = field(default_factory=list)
    margins: list[Closeness] = field(
        default_factory=list
    )  # of each axis, for a trial that can refuse
    velocities: dict[str, VelocityCheck] = field(
        default_factory=dict
    )  # by axis, for the first trial

    def add(self, rows: NDArray[Any]) -> None:
        self.done += len(rows)
        for margins in self.margins:
            margins.add(rows)
        for check in self.velocities.values():
            check.add(rows)


def rehearse(
    experiment: Experiment,
    program: Program | None = None,
    counter: Counter | None = None,
    *,
    compiles: bool = False,
) -> list[str]:
    """Raises `WouldTrip` if the run would trip on the rig's model. Gives warnings.

    If it `compiles`, it makes code for the lanes where that pays, and meanwhile the `counter` cannot cancel it.
    """
    if not experiment.rig.modelled:
        raise WouldTrip(
            f"{experiment.name}: cannot be rehearsed, because {experiment.rig.name} has no model: give it a plant"
        )
    rehearsal = _Rehearsal(experiment, program or program_for(experiment), None)
    ticks = rehearsal.program.ticks
    trials = rehearsal.trials(_SEEDS if ticks <= _LONG_RUN else _FEWER_SEEDS, ticks, ticks)
    try:
        warnings = rehearsal.judge(trials, counter, compiles) + rehearsal.judge_knocks()
    except WouldTrip as refusal:  # a wrong velocity may be its cause
        causes = _judge_differentiators(experiment, trials[0].velocities, refuses=False)
        raise WouldTrip(". Also, ".join([str(refusal), *causes])) from None
    refuses = not trials[0].alerts and is_guarded(rehearsal.program)
    return warnings + _judge_differentiators(experiment, trials[0].velocities, refuses=refuses)


def preview_differentiators(experiment: Experiment, program: Program) -> list[str]:
    """For a simulation, which has no rehearsal: plays its beginning, and judges only the velocities, likewise."""
    checks = checks_of_simulation(experiment, program)
    if not checks:
        return []
    with Simulation(experiment, program).opened() as run:
        run.connect(_BATCH)
        for rows in run.machine.batches(_BATCH, until=min(program.ticks, _PREVIEW)):
            for check in checks.values():
                check.add(rows)
        return _judge_differentiators(experiment, checks, refuses=ran_soundly(run.machine))


def _judge_differentiators(
    experiment: Experiment, checks: Mapping[str, VelocityCheck], *, refuses: bool
) -> list[str]:
    warnings, refusal = verdict(experiment, checks, refuses=refuses)
    if refusal:
        raise WouldTrip(f"{experiment.name}: in a simulation, {refusal}")
    return warnings


def rehearse_change(experiment: Experiment, program: Program, present: Present) -> list[str]:
    """The same for a live change, from the present on."""
    if not experiment.rig.modelled:
        return ["the change was not rehearsed, because the rig has no model"]
    resumed = _resumable(experiment, present)
    rehearsal = _Rehearsal(experiment, program, resumed)
    first = present.tick if resumed else program.schedules[0].approach_ticks
    horizon, glance = (
        min(program.ticks, first + round(s * program.rate)) for s in (_LIVE_HORIZON, _LIVE_GLANCE)
    )
    trials = rehearsal.trials(_FEWER_SEEDS, horizon, glance)
    warnings = rehearsal.judge(trials, None) + rehearsal.judge_knocks()
    warnings += _judge_differentiators(experiment, trials[0].velocities, refuses=False)
    if resumed is None:
        warnings.append(
            "the state of the rig's plant is not known, so the change was rehearsed as a new run"
        )
    if horizon < program.ticks:
        warnings.append(
            f"the change was rehearsed for the next {_LIVE_HORIZON:g} s, not to the run's end"
        )
    return warnings


def glance_at(experiment: Experiment, program: Program, present: Present) -> None:
    """One quick trial of the next few seconds. Raises `WouldTrip`."""
    if experiment.rig.modelled and _resumable(experiment, present):
        until = (
            present.tick
            + max(each.lift_ticks for each in program.schedules)
            + round(2 * program.rate)
        )
        _Rehearsal(experiment, program, present).judge([_Trial(AS_MODELLED, until)], None)


def _resumable(experiment: Experiment, present: Present) -> Present | None:
    """The axes' positions and speeds say too little about a shared plant."""
    return present if experiment.rig.shared_plant is None else None


class _Rehearsal:
    def __init__(self, experiment: Experiment, program: Program, present: Present | None) -> None:
        self.experiment, self.present = experiment, present
        model = on_model(experiment, converters=True).rig
        self._first_seed = common_seed(model)
        # The very kernels and numbers that will run. Only when a quiet reading may stand still is the model's to say.
        simulated, limits = model.driver(experiment.rate), {}
        for axis in program.axes:
            limits[qualified(axis, "limits")] = own = copy.deepcopy(program.limits(axis))
            own.dead_band = max(own.dead_band, simulated.converters(axis).dead_band)
        self.program = program.changed(limits)
        self._first = 0 if present is None else present.tick + 1
        self._dropped = threading.Event()
        self._signals = [
            "phase",
            "time",
            *(qualified(axis, name) for axis in program.axes for name in Closeness.SIGNALS),
        ]

    def trials(self, seeds: int, first_until: int, until: int) -> list[_Trial]:
        """Those that can refuse come first."""
        trials = [_Trial(AS_MODELLED, first_until, stops=self._stops(until))]
        trials[0].velocities = {
            axis.name: VelocityCheck(self.experiment, axis) for axis in self.program.layout.axes
        }
        for seed in range(self._first_seed + 1, self._first_seed + seeds):
            trials.append(
                _Trial(Truth(seed=seed), until, circumstance=f" with other noise (seed {seed})")
            )
        for truth, circumstance in other_plants(self.experiment.rig):
            trials.append(
                _Trial(
                    truth, until, refuses=False, circumstance=" " + circumstance.replace("%", " %")
                )
            )
        return trials

    def _stops(self, until: int) -> list[int]:
        """The ticks at which to try a stop: the first few in the approach, the rest spread over the experiment."""
        schedule = max(self.program.schedules, key=lambda each: each.park_ticks)
        if not schedule.park_ticks:
            return []
        begin, end = max(self._first, schedule.approach_ticks), min(until, self.program.park_begins)
        count = max(4, min(_STOPS, 2 * _LONG_RUN // schedule.park_ticks))
        ticks = {round(share * schedule.lift_ticks) for share in (0.3, 0.6, 1.0)}
        ticks |= {begin + int(n * _GOLDEN % 1 * (end - begin)) for n in range(1, count + 1)}
        return sorted(tick for tick in ticks if self._first <= tick < end)

    def judge(
        self, trials: list[_Trial], counter: Counter | None, compiles: bool = False
    ) -> list[str]:
        cores, (first, *others) = system.usable_cores(), trials
        total = sum(trial.until - self._first for trial in trials)
        with ExitStack() as stack:
            run, *runs = (stack.enter_context(self._opened(trial.truth)) for trial in trials)
            run.connect(_BATCH)  # compiles here, once, and where Ctrl-C is heard
            size = WIDTHS[0] if self._side_by_side(others, runs, cores, compiles) else 1
            threads = stack.enter_context(ThreadPoolExecutor(cores))
            jobs = [([first], threads.submit(self._play, first, run))]
            for part in (slice(begin, begin + size) for begin in range(0, len(others), size)):
                jobs.append(
                    (others[part], threads.submit(self._play_together, others[part], runs[part]))
                )
            try:
                for group, future in jobs:
                    while True:
                        if counter:
                            counter(sum(trial.done for trial in trials), total)
                        if wait([future], 0.05).done:
                            break
                    future.result()
                    for trip in (trial.trip for trial in group if trial.trip and trial.refuses):
                        raise WouldTrip(
                            f"{self.experiment.name}: would trip in its rehearsal on the rig's model{trip}"
                        )
            finally:
                self._dropped.set()
        return self._warnings(trials)

    def _side_by_side(
        self, trials: list[_Trial], runs: list[Simulation], cores: int, compiles: bool
    ) -> bool:
        """Whether that is quicker, and has its code. Compiling pays once as much time has been lost without it."""
        if min(len(trials), WIDTHS[0]) < FEWEST * max(1, cores - 1):
            return False
        ticks = backlog(self.program) + sum(trial.until - self._first for trial in trials)
        ready = ready_for(
            runs, self._signals, WIDTHS[0], compiles=compiles and ticks >= cores * WORTH_COMPILING
        )
        set_backlog(self.program, 0 if ready else ticks)
        return ready

    def judge_knocks(self) -> list[str]:
        """Raises `WouldTrip` if the loop does not recover from a knock. Where that guard only warns, so does this."""
        experiment = self.experiment
        models = {"": on_model(experiment, converters=True)}
        rubbing = [
            name
            for name in experiment.rig.axes_with_own_plant
            if experiment.rig.axes[name].plant.breakaway
        ]
        if rubbing and not may_rely_on_friction(experiment):
            # Also without the converters' steps, between which only friction lets a loop rest.
            frictionless = Truth(plants={name: plant_changes(friction=0.0) for name in rubbing})
            models[", once friction no longer holds it"] = on_model(experiment, frictionless)
        for circumstance, model in models.items():
            if failure := knock(model, self.program):
                finding = f"{failure}{circumstance}: it is unstable: correct the gains, or use `rtctl autotune`"
                if self.program.limits(failure.axis.name).oscillation_trips:
                    raise WouldTrip(
                        f"{experiment.name}: fails its rehearsal on the rig's model: {finding}"
                    )
                return [f"in the rehearsal, {finding}"]
        return []

    def _margins(self) -> list[Closeness]:
        return [
            Closeness(self.program.limits(axis.name), axis) for axis in self.program.layout.axes
        ]

    def _warnings(self, trials: list[_Trial]) -> list[str]:
        warnings = [f"in the rehearsal, {alert}" for alert in trials[0].alerts]
        for index, margins in enumerate(self._margins()):
            for trial in (trial for trial in trials if trial.margins):
                margins.join(trial.margins[index])
            warnings += margins.warnings()
        if tripped := [trial for trial in trials if trial.trip]:
            warnings.append(
                f"a plant {100 * REHEARSAL_TOLERANCE:g} % off the model would trip,{tripped[0].trip}"
            )
        return warnings + self.experiment.unmodelled_inputs()

    @contextmanager
    def _opened(self, truth: Truth) -> Iterator[Simulation]:
        with Simulation(
            on_model(self.experiment, truth, converters=True), self.program
        ).opened() as run:
            if self.present is not None:
                memory = run.machine.memory
                run.machine.restore(self.present.state)
                assert isinstance(run.driver, Resumable)
                for index, (name, sample) in enumerate(memory.samples.items()):
                    velocity = memory_of(memory.states[qualified(name, "hold")])["velocity"][0]
                    run.driver.resume(
                        index, sample.position, velocity, sample.output, self.present.loads[name]
                    )
            yield run

    def _play(self, trial: _Trial, run: Simulation) -> None:
        """With its early stops, and the warnings of its guards. The run is connected."""
        with closing(self._early_stops(run, trial.truth)) as early_stops:
            trial.margins = self._margins()
            for end in (*trial.stops, trial.until):
                for rows in run.machine.batches(_BATCH, until=end - self._first):
                    if self._dropped.is_set():
                        return
                    trial.add(rows)
                    self._note_alerts(trial, rows)
                if end != trial.until and not run.machine.ended:
                    trial.trip = trial.trip or next(early_stops)
            self._conclude(trial, run)

    def _play_together(self, trials: list[_Trial], runs: list[Simulation]) -> None:
        """They end at the same tick."""
        if self._dropped.is_set():
            return
        for trial in trials:
            trial.margins = self._margins() if trial.refuses else []
        for number, rows in play(runs, self._signals, until=trials[0].until - self._first):
            if self._dropped.is_set():
                return
            trials[number].add(rows)
        for trial, run in zip(trials, runs, strict=True):
            self._conclude(trial, run)

    def _conclude(self, trial: _Trial, run: Simulation) -> None:
        if run.machine.sample.trip:
            trial.refuses |= (
                run.machine.sample.trip == Trip.INDEX_ERROR
            )  # a mistake in the code, on whichever plant
            trial.trip = f"{trial.circumstance}: {self._describe(run.last_row, trial.refuses)}"
        trial.done = trial.until - self._first

    def _note_alerts(self, trial: _Trial, rows: NDArray[Any]) -> None:
        """The first that a guard which only warns gives."""
        for axis in self.program.layout.axes:
            if (
                not trial.alerts
                and self.present is None
                and (own := of_axis(rows, axis.name))["guard_alerts"][-1]
            ):
                row, limits = (
                    own[np.argmax(own["guard_alerts"] != 0)],
                    memory_of(self.program.limits(axis.name)),
                )
                trial.alerts = describe_alerts(int(row["guard_alerts"]), row, limits, axis)

    def _early_stops(self, run: Simulation, truth: Truth) -> Generator[str | None, None, None]:
        """Each `next` parks a copy of `run` from where that has got to, and gives its trip, if any."""
        with self._opened(truth) as twin:
            twin.connect(_BATCH)
            twin.machine.exchange.request = Request.STOP
            while True:
                twin.machine.restore(run.machine.state())
                memory_of(twin.port.state)[:] = memory_of(run.port.state)
                twin.finish()
                when = f" if it were stopped at t = {run.machine.sample.time:.4f} s"
                yield (
                    f"{when}: {self._describe(twin.last_row, True)}"
                    if twin.last_row["trip"]
                    else None
                )

    def _describe(self, row: Any, with_mend: bool) -> str:
        records = {role: memory_of(record) for role, record in self.program.records.items()}
        kernels = describe_kernels(self.experiment, self.program)
        trip = describe_trip(row, records, self.program.layout, kernels=kernels)
        if not with_mend:
            return trip.finding
        # On the model, no wire, sensor or amplifier can be at fault.
        mend = trip.mend_on_model
        source = source_of(row, self.program.layout)
        if (
            row["phase"] == Phase.PARK
            and source in self.program.axes
            and not self.program.limits(source).catch
        ):
            mend = f"raise or remove limits.transfer_output; or {mend}"
        return f"{trip.finding}: {mend}"
