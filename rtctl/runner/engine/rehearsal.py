"""Plays a program on the rig's model before it meets the rig: on several noises, on other plants, and cut short."""

import copy
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtctl.config.experiment import Experiment, on_model
from rtctl.contract import Phase
from rtctl.contract.driver import Resumable
from rtctl.contract.record import memory_of
from rtctl.contract.sample import Request
from rtctl.errors import RigError
from rtctl.kernels.signals import Shape
from rtctl.log.alerts import describe_alerts
from rtctl.runner.engine.ending import describe_trip
from rtctl.runner.engine.margins import Margins
from rtctl.runner.engine.program import Program, program_for
from rtctl.runner.engine.unpaced import Simulation, simulation

_BATCH = 8192  # rows
_SEEDS, _FEWER_SEEDS = 8, 4  # the latter for a live change, and for a run of more than
_LONG_RUN = 1_000_000  # ticks
_OFF = 0.2  # of mass and damping
_STOPS = 32
_SPELLS = 5  # at the output's limit: more than a step's overshoots
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall in step with no periodic signal
_LIVE_HORIZON, _LIVE_GLANCE = 600.0, 30.0  # s: of a live change on the first seed, and in every other trial

Counter = Callable[[int, int], None]  # is told how many of how many ticks are done, and may raise to cancel


class WouldTrip(RigError):
    """The rehearsal's refusal."""


@dataclass(frozen=True)
class Present:
    """A live run after its latest tick."""

    state: NDArray[np.int64]  # as `Machine.state` gives it
    tick: int
    load: float  # V that would hold the carriage still


@dataclass
class _Trial:
    driver: dict[str, Any]  # keys of the simulated driver
    until: int  # a tick
    refuses: bool = True  # or only warns
    circumstance: str = ""
    stops: Sequence[int] = ()
    # What came of it.
    done: int = 0
    trip: str | None = None
    alerts: list[str] = field(default_factory=list)
    margins: Margins | None = None  # for a trial that can refuse


def rehearse(experiment: Experiment, program: Program | None = None, counter: Counter | None = None) -> list[str]:
    """Raises `WouldTrip` if the run would trip on the rig's model. Gives warnings."""
    rehearsal = _Rehearsal(experiment, program or program_for(experiment), None)
    ticks = rehearsal.program.ticks
    return rehearsal.judge(rehearsal.trials(_SEEDS if ticks <= _LONG_RUN else _FEWER_SEEDS, ticks, ticks), counter)


def rehearse_change(experiment: Experiment, program: Program, present: Present) -> list[str]:
    """The same for a live change, from the present on."""
    rehearsal = _Rehearsal(experiment, program, present)
    horizon, glance = (
        min(program.ticks, present.tick + round(s * program.rate)) for s in (_LIVE_HORIZON, _LIVE_GLANCE)
    )
    warnings = rehearsal.judge(rehearsal.trials(_FEWER_SEEDS, horizon, glance), None)
    if horizon < program.ticks:
        warnings.append(f"the change was rehearsed for the next {_LIVE_HORIZON:g} s, not to the run's end")
    return warnings


def glance_at(experiment: Experiment, program: Program, present: Present) -> None:
    """One quick trial of the next few seconds. Raises `WouldTrip`."""
    until = present.tick + program.schedule().lift_ticks + round(2 * program.rate)
    _Rehearsal(experiment, program, present).judge([_Trial({}, until)], None)


class _Rehearsal:
    def __init__(self, experiment: Experiment, program: Program, present: Present | None) -> None:
        self.experiment, self.present = experiment, present
        driver = experiment.rig.driver(experiment.rate)
        self._converters = {key: getattr(driver, key) for key in ("sensor_resolution", "output_resolution")}
        model = on_model(experiment, **self._converters).rig
        self._first_seed = model.resolved()["driver"]["seed"]
        # The very kernels and numbers that will run. Only when a quiet reading may stand still is the model's to say.
        limits = copy.deepcopy(program.limits())
        limits.dead_band = max(limits.dead_band, model.driver(experiment.rate).dead_band)
        self.program = replace(program, records=program.records | {"limits": limits})
        self._first = 0 if present is None else present.tick + 1
        self._dropped = threading.Event()

    def trials(self, seeds: int, first_until: int, until: int) -> list[_Trial]:
        """Those that can refuse come first."""
        trials = [_Trial({}, first_until, stops=self._stops(until))]
        for seed in range(self._first_seed + 1, self._first_seed + seeds):
            trials.append(_Trial({"seed": seed}, until, circumstance=f" with other noise (seed {seed})"))
        plant = self.experiment.rig.plant
        for mass, damping in product((_OFF, -_OFF), (-_OFF, _OFF)):
            # Within what a rig file may say.
            true = {"mass": np.clip(plant.mass * (1 + mass), 1e-6, 1e6)}
            true["damping"] = np.clip(plant.damping * (1 + damping), 1e-6, 1e9)
            circumstance = f"with {mass:+.0%} mass and {damping:+.0%} damping".replace("%", " %")
            trials.append(_Trial({"true_plant": true}, until, refuses=False, circumstance=circumstance))
        return trials

    def _stops(self, until: int) -> list[int]:
        """The ticks at which to try a stop: the first few in the approach, the rest spread over the experiment."""
        schedule = self.program.schedule()
        begin = max(self._first, schedule.approach_ticks)
        end = min(until, schedule.approach_ticks + schedule.experiment_ticks)
        count = max(4, min(_STOPS, 2 * _LONG_RUN // schedule.park_ticks))
        ticks = {round(share * schedule.lift_ticks) for share in (0.3, 0.6, 1.0)}
        ticks |= {begin + int(n * _GOLDEN % 1 * (end - begin)) for n in range(1, count + 1)}
        return sorted(tick for tick in ticks if self._first <= tick < end)

    def judge(self, trials: list[_Trial], counter: Counter | None) -> list[str]:
        with self._simulation({}):
            pass  # compiles here, once, and where Ctrl-C is heard
        total = sum(trial.until - self._first for trial in trials)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with ThreadPoolExecutor(cores) as threads:
            try:
                for trial, future in [(trial, threads.submit(self._play, trial)) for trial in trials]:
                    while True:
                        if counter:
                            counter(sum(trial.done for trial in trials), total)
                        if wait([future], 0.05).done:
                            break
                    future.result()
                    if trial.trip and trial.refuses:
                        raise WouldTrip(
                            f"{self.experiment.name}: would trip in its rehearsal on the rig's model{trial.trip}"
                        )
            finally:
                self._dropped.set()
        return self._warnings(trials) + self._judge_slow_oscillation(trials[0])

    def _judge_slow_oscillation(self, trial: _Trial) -> list[str]:
        """One that is too seldom at the limit for the guard. Unlike a clipped signal, it needs no signal to go on."""
        if not trial.margins or trial.margins.spells < _SPELLS or self.program.limits().saturation == math.inf:
            return []
        schedule = copy.deepcopy(self.program.schedule())
        for signal in (schedule.reference, schedule.disturbance):
            if signal.shape != Shape.STEP:
                signal.shape, signal.amplitude = Shape.STEP, 0.0
        unforced = _Trial({}, trial.until)
        program = replace(self.program, records=self.program.records | {"schedule": schedule})
        _Rehearsal(self.experiment, program, self.present)._play(unforced)
        if not unforced.margins or unforced.margins.spells < _SPELLS:
            return []
        finding = (
            "the output oscillates at its limit by itself (limits.saturation): the loop is unstable: lower the gains"
        )
        if self.program.limits().saturation_trips:
            raise WouldTrip(f"{self.experiment.name}: fails its rehearsal on the rig's model: {finding}")
        return [f"in the rehearsal, {finding}"]

    def _warnings(self, trials: list[_Trial]) -> list[str]:
        margins = Margins(self.program.limits())
        for trial in trials:
            if trial.margins:
                margins.join(trial.margins)
        warnings = [f"in the rehearsal, {alert}" for alert in trials[0].alerts] + margins.warnings()
        if tripped := [trial for trial in trials if trial.trip]:
            warnings.append(f"a plant {100 * _OFF:g} % off the model would trip, {tripped[0].trip}")
        return warnings

    @contextmanager
    def _simulation(self, keys: dict[str, Any]) -> Iterator[Simulation]:
        with simulation(
            on_model(self.experiment, **self._converters, **keys), capacity=_BATCH, program=self.program
        ) as run:
            if self.present is not None:
                machine = run.machine
                machine.restore(self.present.state)
                assert isinstance(run.driver, Resumable)
                velocity = memory_of(machine.memory.states["hold"])["velocity"][0]
                run.driver.resume(0, machine.sample.position, velocity, machine.sample.output, self.present.load)
            yield run

    def _play(self, trial: _Trial) -> None:
        if self._dropped.is_set():
            return
        with self._simulation(trial.driver) as run, closing(self._early_stops(run, trial.driver)) as early_stops:
            stop_trips: str | None = None
            trial.margins = Margins(self.program.limits()) if trial.refuses else None
            for end in (*trial.stops, trial.until):
                for rows in run.machine.batches(_BATCH, until=end - self._first):
                    if self._dropped.is_set():
                        return
                    trial.done += len(rows)
                    if trial.margins:
                        trial.margins.add(rows)
                        self._note_alerts(trial, rows)
                if end != trial.until and not run.machine.ended:
                    stop_trips = stop_trips or next(early_stops)
            if run.last_row["trip"]:
                trial.trip = f"{trial.circumstance}: {self._describe(run.last_row, trial.refuses)}"
            else:
                trial.trip = stop_trips
        trial.done = trial.until - self._first

    def _note_alerts(self, trial: _Trial, rows: NDArray[Any]) -> None:
        """The first that a guard which only warns gives."""
        if not trial.alerts and self.present is None and rows["guard_alerts"][-1]:
            row = rows[np.argmax(rows["guard_alerts"] != 0)]
            trial.alerts = describe_alerts(int(row["guard_alerts"]), row, memory_of(self.program.limits()))

    def _early_stops(self, run: Simulation, keys: dict[str, Any]) -> Any:
        """Each `next` parks a copy of `run` from where that has got to, and gives its trip, if any."""
        with self._simulation(keys) as twin:
            twin.machine.exchange.request = Request.STOP
            while True:
                twin.machine.restore(run.machine.state())
                memory_of(twin.port.state)[:] = memory_of(run.port.state)
                twin.finish()
                when = f" if it were stopped at t = {run.machine.sample.time:.4f} s"
                yield f"{when}: {self._describe(twin.last_row, True)}" if twin.last_row["trip"] else None

    def _describe(self, row: Any, with_mend: bool) -> str:
        trip = describe_trip(row, memory_of(self.program.limits()))
        if not with_mend:
            return trip.finding
        # On the model, no wire, sensor or amplifier can be at fault.
        mend = trip.mend_on_model
        if row["phase"] == Phase.PARK and not self.program.limits().catch:
            mend = f"raise or remove limits.transfer_output; or {mend}"
        return f"{trip.finding}: {mend}"
