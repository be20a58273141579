"""The steps after the probes: measure on the move, design, verify, and compare with CHOSM."""

import math
from dataclasses import replace

import numpy as np

from rtctl.commissioning.autotune.agreement import Agreement, agreement
from rtctl.commissioning.autotune.bench import Bench
from rtctl.commissioning.autotune.chosm_search import MIDWAY, ChosmSearch
from rtctl.commissioning.autotune.excitations import Excitation, on_the_move
from rtctl.commissioning.autotune.findings import Tested
from rtctl.commissioning.autotune.headroom import Headroom, headroom_of
from rtctl.commissioning.autotune.initial_controller import InitialController
from rtctl.commissioning.autotune.probing import Probing
from rtctl.commissioning.autotune.runs import Refused, Runs
from rtctl.commissioning.autotune.test_move import Score, TestMove
from rtctl.commissioning.series import Ended, Series
from rtctl.contract import Plant
from rtctl.design.experiment_loop import pid_control_law
from rtctl.design.pid_optimiser import Bounds, PidOptimiser, hunting_gain
from rtctl.linear.loop import loop_of, margins
from rtctl.linear.pid import Pid
from rtctl.model.axis import Axis
from rtctl.model.task import ControlLaw
from rtctl.runner.engine.rehearsal import WouldTrip, rehearse
from rtctl.views.formatting import hertz

_FIRST_PEAK = 1.4  # of the loop that makes the first measurement on the move
_PERIODS = 5
_ATTEMPTS = 4  # designs that are tried on the rig
_CHOSM_ATTEMPTS = 2
_QUIETENINGS = 8
_BISECTIONS = 3
# What the next design keeps of the peak's excess over 1. Empirical.
_BACKING_OFF = 0.7
_BACKING_OFF_A_LITTLE = 0.85  # after a measured peak that is at most
_NEAR_MISS = 1.08  # times the bound
_QUIET = 0.85  # of the noise that is allowed, since a run's rms scatters
_SCATTER = (
    0.9  # the same for the loudest of several simulations, which has most of that scatter in it
)


class Procedure:
    def __init__(
        self, bench: Bench, controller: InitialController, series: Series, peak: float, noise: float
    ) -> None:
        """`bench` has the axis as its file has it. `noise` is the most rms in the output."""
        self._peak = peak
        self._most_noise = noise
        self._rate = bench.rate
        self._runs = Runs(bench.with_axis(controller.applied_to(bench.axis)), series)
        self.probing = Probing(bench, controller, self._runs)
        self.findings = self._runs.findings

    def run(self) -> None:
        """Raises `Ended`."""
        self.probing.run()
        self._measure_first()
        self._compare(self._verified())

    @property
    def _axis(self) -> Axis:
        return self._runs.bench.axis

    @property
    def _plant(self) -> Plant:
        return self._axis.plant

    @property
    def _headroom(self) -> Headroom:
        return headroom_of(self._axis, found_at=self.probing.found_at)

    def _designed(self, peak: float, most_gain: float = math.inf) -> Pid:
        search = PidOptimiser(
            self.probing.plants, self.findings.responses, self._rate, self.findings.coupling
        )
        if pid := search.optimise(
            Bounds(peak, _QUIET * self._most_noise / self.findings.noise, most_gain)
        ):
            return pid
        wanted = (
            f"a sensitivity peak of {peak:.3g} and {self._runs.output(self._most_noise)} of noise"
        )
        remedy = "raise --peak or --noise"
        if not self.findings.coupling.is_negligible(self._rate):
            remedy += f". Also, {self.findings.coupling.refusal(self._rate)}"
        raise Ended("failed", f"no PID keeps {wanted} on this plant: {remedy}")

    def _fast_gain(self, pid: Pid) -> float:
        return float(hunting_gain(pid.kp, pid.kd, self._plant, self._rate))

    def _quieter(self, pid: Pid, noise: float) -> float:
        """The most fast gain, after `pid` has made too much noise. A slower filter would not quieten hunting."""
        return _QUIET * self._fast_gain(pid) * max(self._most_noise / noise, 1 / 3)

    def _simulated_noise(self, pid: Pid) -> float:
        self._plan_test(pid)
        return self._on_model(pid).loudest(pid_control_law(pid, self._rate))

    def _quiet(self, peak: float, most_gain: float) -> tuple[Pid, float]:
        """Tried on the model first: hunting over an encoder's step is louder than linear theory says."""
        loud_gain = None
        for _ in range(_QUIETENINGS):
            pid = self._designed(peak, most_gain)
            noise = self._simulated_noise(pid)
            if noise <= _SCATTER * self._most_noise:
                break
            loud_gain = self._fast_gain(pid)
            most_gain = self._quieter(pid, noise)
        else:
            enough = 1.1 * noise / _SCATTER / float(np.ptp(self._axis.limits.output))
            raise Ended(
                "failed",
                f"on the model, even the softest PID that was tried leaves {self._runs.output(noise)} rms "
                f'in the output at rest: use --noise "{100 * enough:.2g} %", or a finer sensor',
            )
        if loud_gain:
            for _ in range(_BISECTIONS):
                between = math.sqrt(most_gain * loud_gain)
                candidate = self._designed(peak, between)
                if self._simulated_noise(candidate) > _SCATTER * self._most_noise:
                    loud_gain = between
                    continue
                most_gain = between
                if candidate.ki > pid.ki:
                    pid = candidate
        self._plan_test(pid)
        return pid, most_gain

    def _crossover(self, pid: Pid) -> float:
        return margins(self._plant, self._rate, pid.controller(self._rate)).crossover or 1.0

    def _moving(self, pid: Pid) -> Excitation:
        return on_the_move(
            self._axis, self._headroom, pid, self._crossover(pid), self._rate, _PERIODS
        )

    def _measure(self, name: str, pid: Pid) -> Agreement:
        excitation, result = self._runs.excite(name, self._moving(pid))
        response = excitation.response(result, self._axis)
        self.findings.responses.append(response)
        self.findings.tried = pid
        gentle = self.findings.responses[0]
        self.findings.agreement = agreement(
            response, self._plant, pid, self._rate, gentle, self.findings.coupling
        )
        return self.findings.agreement

    def _measure_first(self) -> None:
        """With a soft loop. The identified model's own approach takes over, unless its rehearsal is in doubt."""
        pid = self._designed(min(_FIRST_PEAK, self._peak))
        task = self._moving(pid).task(self._axis)
        try:
            in_doubt = bool(rehearse(self._runs.bench.experiment("measure", 0.1, task)))
        except WouldTrip:
            in_doubt = True
        if in_doubt:
            self.probing.keep_initial_transfer()
        self._measure("measure", pid)
        self._runs.say(
            f"measured the plant on the move, with a crossover at {hertz(self._crossover(pid))}"
        )

    def _verified(self) -> Pid:
        """Designs and tries a PID until the rig does what the model predicts. Each attempt backs off further."""
        peak = self._peak
        most_gain = math.inf
        flaw = ""
        for _ in range(_ATTEMPTS):
            pid, most_gain = self._quiet(peak, most_gain)
            loop = self._measure("verify", pid)
            flaw = loop.flaw(self._peak)
            if not flaw:
                self._runs.say(
                    f"with ki = {pid.ki:.4g}, the sensitivity peaks at {loop.measured.sensitivity_peak:.2f}, "
                    f"and the model predicts {loop.predicted.sensitivity_peak:.2f}"
                )
                tested = self._tested("pid", pid_control_law(pid, self._rate))
                flaw = self._flaw_of(tested, pid)
                if not flaw:
                    self.findings.pid = tested
                    self._warn_of_wandering(tested.score)
                    return pid
                if tested.score.output_noise > self._most_noise:
                    most_gain = self._quieter(pid, tested.score.output_noise)
                    self._runs.say(f"{flaw}: backing off")
                    continue
            self._runs.say(f"{flaw}: backing off")
            near_miss = self._peak < loop.worst_peak <= _NEAR_MISS * self._peak
            peak = 1 + (_BACKING_OFF_A_LITTLE if near_miss else _BACKING_OFF) * (peak - 1)
        remedy = (
            "look in the report for backlash, a loose part or a load that changes; or lower --peak"
        )
        raise Ended(
            "failed",
            f"measurement and prediction disagree after {_ATTEMPTS} designs: {flaw}: {remedy}",
        )

    def _warn_of_wandering(self, score: Score) -> None:
        if score.output_swing > max(3 * score.output_noise, self._most_noise / 4):
            self._runs.warn(
                f"at rest the PID's output wanders by {self._runs.output(score.output_swing)} rms, as an integrator "
                "does behind stiction: if the axis must stand still, lower ki"
            )

    def _on_model(self, pid: Pid) -> ChosmSearch:
        """The test move in simulation, with the sensor's noise as it was measured."""
        assert self.findings.test_move is not None
        converters = self._runs.bench.converters
        step = converters.sensor_resolution
        white_noise = 0.0
        if converters.noise or not step:
            white_noise = math.sqrt(max(self.findings.noise**2 - step**2 / 12, 0.0))
        return ChosmSearch(
            axis=replace(self._axis, name=""),
            converters=converters._replace(noise=white_noise),
            rate=self._rate,
            plants=self.probing.plants[:3],
            move=self.findings.test_move.between_steps(
                step, MIDWAY
            ),  # a simulated sensor has a step at 0
            pid=pid,
            crossover=self._crossover(pid),
        )

    def _tested(self, name: str, law: ControlLaw) -> Tested:
        move = self.findings.test_move
        assert move is not None
        result = self._runs.run(name, move.duration, move.task(self._axis, law))
        return Tested(law, move.score(result, self._axis.name), result)

    def _plan_test(self, pid: Pid) -> None:
        compliance = float(
            loop_of(self._plant, self._rate).compliance(pid.controller(self._rate)).max()
        )
        move = TestMove.planned(self._axis, self._headroom, self._crossover(pid), compliance)
        step = self._runs.bench.converters.sensor_resolution
        self.findings.test_move = move.between_steps(step, MIDWAY, self.probing.reading)

    def _flaw_of(self, tested: Tested, pid: Pid) -> str:
        """Empty if the test's run was quiet enough, and about as good as predicted."""
        runs = self._runs
        noise = tested.score.output_noise
        if noise > self._most_noise:
            return f"at rest the output has {runs.output(noise)} rms, and may have {runs.output(self._most_noise)}"
        predictions = self._on_model(pid).scores(tested.law, self.probing.plants)
        if not predictions:
            return "the test move trips on a plant near the model"
        error = tested.score.rms_error
        predicted = runs.length(predictions[0].rms_error)
        comparison = (
            f"a move and a load leave {runs.length(error)} rms, and the model predicts {predicted}"
        )
        if error > 2 * max(score.rms_error for score in predictions) + self.findings.noise:
            return comparison
        runs.say(f"with {tested.law.controller.name.upper()}, {comparison}")
        return ""

    def _compare(self, pid: Pid) -> None:
        """Finds CHOSM's gains for the same test. Without them, the tuning still completes."""
        assert self.findings.pid
        if not self.findings.coupling.is_negligible(self._rate):
            coupled = self.findings.coupling.describe(self._rate)
            self._runs.warn(
                f"there are no CHOSM gains, because {coupled}, and CHOSM has no margin to set against that"
            )
            return
        noise = _QUIET * self._most_noise
        flaw = ""
        for _ in range(_CHOSM_ATTEMPTS):
            law = self._on_model(pid).best(noise, self.findings.pid.score.rms_error)
            if law is None:
                flaw = (
                    flaw or "on the model, all that were tried trip or chatter by more than --noise"
                )
                break
            try:
                tested = self._tested("chosm", law)
            except Refused as error:
                flaw = str(error)
            else:
                flaw = self._flaw_of(tested, pid)
                if not flaw:
                    self.findings.chosm = tested
                    return
            self._runs.say(f"with CHOSM, {flaw}: backing off")
            noise /= 2
        self._runs.warn(
            f"there are no CHOSM gains, because {flaw}: use the PID, or search with `rtctl tune`"
        )
