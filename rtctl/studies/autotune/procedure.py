"""The steps: probe, identify, measure on the move, design, verify, and compare with CHOSM."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rtctl.analysis.identification import Identification
from rtctl.analysis.loop import Loop, margins
from rtctl.analysis.shaping import Pid
from rtctl.analysis.stiffest import Bounds, Search
from rtctl.config.experiment import Experiment
from rtctl.contract import Plant
from rtctl.errors import InputError
from rtctl.runner.engine.rehearsal import WouldTrip, rehearse
from rtctl.runner.engine.result import Result
from rtctl.studies.autotune.agreement import agreement
from rtctl.studies.autotune.bench import Bench, Keys
from rtctl.studies.autotune.caution import Caution, rough_plants
from rtctl.studies.autotune.excitations import Excitation, on_the_move, probe
from rtctl.studies.autotune.findings import Findings, Tested
from rtctl.studies.autotune.polarity import REVERSED, wiring_fault
from rtctl.studies.autotune.proof import Proof, proof_for
from rtctl.studies.autotune.room import Room, room_of
from rtctl.studies.autotune.sliding import SlidingSearch
from rtctl.studies.autotune.variants import variants
from rtctl.studies.identified_plant import IdentifiedPlant
from rtctl.studies.identify import Identifier
from rtctl.studies.measurements import Columns
from rtctl.studies.series import Ended, Series, experiment_signals
from rtctl.views.summary import hertz, quantity

PROBES = ((0.1, 3), (0.3, 3), (0.75, 7))  # the share of the output's room, and the periods
_FIRST_PEAK = 1.4  # of the loop that makes the first measurement on the move
_WEAKER = (1.0, 0.65, 0.4, 0.25, 0.15)
_PERIODS = 5
_ATTEMPTS, _QUIETENINGS = 3, 5
_BACKING_OFF = 0.7  # of what the peak has above 1
_QUIET = 0.85  # of the noise that is allowed, since a run's rms scatters


class Procedure:
    def __init__(self, bench: Bench, caution: Caution, series: Series, peak: float, noise: float) -> None:
        """`bench` is the rig as its file has it. `noise` is the most rms in the output."""
        self._given, self._caution, self._series = bench, caution, series
        self._peak, self._most_noise, self._rate = peak, noise, bench.rate
        self.bench = bench.changed(caution.keys(bench.axis))
        self.findings = Findings()
        self.written: IdentifiedPlant | None = None
        self.transfer: Keys = {}  # of the identified rig
        self.proof: Proof | None = None
        self._found_at: float | None = None
        self._plants = rough_plants(bench.axis.plant, 7)  # those that the axis may be
        self._units = bench.axis.units

    def _say(self, text: str) -> None:
        self.findings.reasoning.append(text)
        self._series.watcher.say(text)

    def _warn(self, text: str) -> None:
        self.findings.warnings.append(text)
        self._series.watcher.warn(text)

    def _length(self, value: float) -> str:
        return quantity(float(f"{value:.2g}"), self._units.position)

    def _output(self, value: float) -> str:
        return quantity(float(f"{value:.3g}"), self._units.output)

    def first_probe(self) -> tuple[Excitation, Experiment]:
        axis = self._given.axis
        room = room_of(axis, hold=2 * axis.plant.holding(room_of(axis).centre or 0.0))
        excitation = probe(axis, room, self._plants, self._caution.pid, self._rate, *PROBES[0])
        return excitation, self.bench.experiment("probe", excitation.duration, excitation.task)

    def run(self) -> None:
        """Raises `Ended`."""
        self._adopt(self._probed())
        self._measure_first()
        pid = self._verified()
        self._compare(pid)

    def _experiment(self, name: str, duration: float, task: Keys) -> Experiment:
        experiment = self.bench.experiment(name, duration, task, self._series)
        self._series.rehearse(experiment)
        return experiment

    def _bearable(self, name: str, excitation: Excitation) -> Excitation:
        """Weaker, while its rehearsal trips: stopped at a bad moment, a softly held axis coasts far."""
        for factor in _WEAKER:
            weaker = excitation.weaker(factor)
            try:
                self._experiment(name, weaker.duration, weaker.task)
            except (WouldTrip, InputError):
                continue
            break
        return weaker

    def _run(self, name: str, duration: float, task: Keys) -> Result:
        try:
            return self._series.run(self._experiment(name, duration, task), rough=not self.written)
        except (WouldTrip, InputError) as error:
            raise Ended("failed", str(error)) from None
        except Ended as ended:
            ours = ended.result and ended.status == "tripped" and (ended.result.trip_source or "") == self.bench.name
            if ours and ended.result and not self.written and (fault := wiring_fault(ended.result, self.bench.axis)):
                raise Ended(ended.status, f"{fault}. See {ended}") from None
            raise

    def _probed(self) -> Identification:
        """Ever stronger, each time within what the last one has shown."""
        excitation, found = self.first_probe()[0], None
        for following in (*PROBES[1:], None):
            excitation = self._bearable("probe", excitation)
            result = self._run("probe", excitation.duration, excitation.task)
            ticks = round(excitation.duration * self._rate)
            position, reference, output = experiment_signals(
                result, self.bench.name, ticks, "position", "reference", "output"
            )
            moved = self._length(float(np.abs(position - reference).max()))
            self._say(f"a probe of {self._output(excitation.peak)} moved the axis by {moved}")
            if not self.findings.noise:  # the gentlest shows it best
                steps = self.bench.converters.sensor_resolution / math.sqrt(12)
                self.findings.noise = max(float(np.std(np.diff(position, 3))) / math.sqrt(20), steps, 1e-12)
            self._found_at = float(reference[0])
            found, doubt = self._identified(result)
            if following is None:
                break
            hold = float(np.mean(output))
            self._narrow(found, hold)
            room = room_of(self._given.axis, hold=hold, found_at=self._found_at)
            excitation = probe(self.bench.axis, room, self._plants, self._caution.pid, self._rate, *following)
        if found is None:
            raise Ended("failed", f"the plant could not be identified: {doubt}")
        return found

    def _identified(self, result: Result) -> tuple[Identification | None, str]:
        try:
            found = Identifier(result, Columns(), "full", None, None, self.bench.name or None).found
        except InputError:
            mend = "check the amplifier, and that the axis is free; if friction holds it, widen limits.output"
            return None, f"the axis hardly answers the output: {mend}"
        if found.model.force_per_input < 0 and len(found.doubts) == 1:
            raise Ended("failed", f"the axis moves against the output, so {REVERSED}")
        return (None, f"{result.path}: {found.doubts[0]}") if found.doubts else (found, "")

    def _with_model(self, found: Identification) -> tuple[Bench, IdentifiedPlant]:
        axis = self._given.axis
        words = self._series.results[0].header.layout.axis(axis.name or None).words
        written = IdentifiedPlant(found, axis.plant, words, same_zero=True)
        return self._given.changed({"plant": written.keys}), written

    def _narrow(self, found: Identification | None, hold: float) -> None:
        """A weak probe's model only sizes the next probe, and tells the guards what to expect."""
        plant = self._given.axis.plant
        if found and not found.warnings:
            bench = self._with_model(found)[0]
            self._plants = variants(bench.axis.plant, found.model)
            self.bench = bench.changed(self._caution.keys(self._given.axis) | {"plant": {}})
        elif plant.stop_side and plant.hold and not plant.stiffness:
            self.bench = self.bench.changed({"plant": {"hold_voltage": hold}})

    def _adopt(self, found: Identification) -> None:
        try:
            self.bench, self.written = self._with_model(found)
            if self.bench.axis.transfer is None:
                self.transfer = {"lift": "2 s"}
                self.bench = self.bench.changed({"transfer": self.transfer})
            plant = self.bench.axis.plant
        except InputError as error:
            raise Ended("failed", f"the identified plant does not fit the rig file: {error}") from None
        self.findings.identified, self.findings.plant = found, plant
        self._plants = variants(plant, found.model)
        modes = ", ".join(f"{mode.frequency / math.tau:.4g} Hz" for mode in plant.modes) or "none"
        self._say(f"the model predicts {found.quality:.0%} of the motion. Resonances: {modes}")
        for warning in found.warnings:
            self._warn(warning.partition(": ")[0] + ": the design leaves room for that")

    @property
    def _room(self) -> Room:
        return room_of(self.bench.axis, found_at=self._found_at)

    @property
    def _plant(self) -> Plant:
        return self.bench.axis.plant

    def _designed(self, peak: float, noise: float) -> Pid:
        search = Search(self._plants, self.findings.responses, self._rate)
        if pid := search.stiffest(Bounds(peak, _QUIET * noise / self.findings.noise)):
            return pid
        wanted = f"a sensitivity peak of {peak:.3g} and {self._output(noise)} of noise"
        raise Ended("failed", f"no PID keeps {wanted} on this plant: raise --peak or --noise")

    def _quieter(self, pid: Pid, found: float) -> float:
        """The noise to design for, after `pid` has made too much."""
        linear = Loop(self._plant, self._rate).noise_gain(pid.law(self._rate)) * self.findings.noise
        return linear * max(self._most_noise / found, 1 / 3)

    def _quiet(self, peak: float, noise: float) -> tuple[Pid, float]:
        """Tried on the model first: hunting over an encoder's step is louder than linear theory says."""
        for _ in range(_QUIETENINGS):
            self._plan_test(pid := self._designed(peak, noise))
            scores = self._sliding(pid).scores(pid.keys(), self._plants[:3]) or ()
            if (found := max((score.output_noise for score in scores), default=0.0)) <= self._most_noise:
                break
            noise = self._quieter(pid, found)
        return pid, noise

    def _crossover(self, pid: Pid) -> float:
        return margins(self._plant, self._rate, pid.law(self._rate)).crossover or 1.0

    def _moving(self, pid: Pid) -> Excitation:
        return on_the_move(self.bench.axis, self._room, pid, self._crossover(pid), self._rate, _PERIODS)

    def _measure(self, name: str, pid: Pid) -> None:
        excitation = self._bearable(name, self._moving(pid))
        response = excitation.response(self._run(name, excitation.duration, excitation.task), self.bench.axis)
        self.findings.responses.append(response)
        self.findings.tried, self.findings.agreement = pid, agreement(response, self._plant, pid, self._rate)

    def _measure_first(self) -> None:
        """With a soft loop. The identified model's own approach takes over, unless its rehearsal is in doubt."""
        pid = self._designed(min(_FIRST_PEAK, self._peak), self._most_noise)
        excitation = self._moving(pid)
        try:
            doubts = rehearse(self.bench.experiment("measure", 0.1, excitation.task))
        except WouldTrip as error:
            doubts = [str(error)]
        if doubts:
            self.transfer = self._caution.transfer(self._given.axis)
            self.bench = self.bench.changed({"transfer": self.transfer})
        self._measure("measure", pid)
        self._say(f"measured the plant on the move, with a crossover at {hertz(self._crossover(pid))}")

    def _verified(self) -> Pid:
        peak, noise, flaw = self._peak, self._most_noise, ""
        for _ in range(_ATTEMPTS):
            pid, noise = self._quiet(peak, noise)
            self._measure("verify", pid)
            found = self.findings.agreement
            assert found is not None
            if not (flaw := found.flaw(self._peak)):
                self._say(
                    f"with ki = {pid.ki:.4g}, the sensitivity peaks at {found.measured.sensitivity_peak:.2f}, "
                    f"and the model predicts {found.predicted.sensitivity_peak:.2f}"
                )
                tested = self._tested("pid", pid.keys())
                if not (flaw := self._flaw_of(tested, pid)):
                    self.findings.pid, swing = tested, tested.score.output_swing
                    if swing > max(3 * tested.score.output_noise, self._most_noise / 4):
                        self._warn(
                            f"at rest the PID's output wanders by {self._output(swing)} rms, as an integrator does "
                            "behind stiction: if the axis must stand still, lower ki"
                        )
                    return pid
                if tested.score.output_noise > self._most_noise:
                    noise = self._quieter(pid, tested.score.output_noise)
                    self._say(f"{flaw}: backing off")
                    continue
            self._say(f"{flaw}: backing off")
            peak = 1 + _BACKING_OFF * (peak - 1)
        mend = "look in the report for backlash, a loose part or a load that changes; or lower --peak"
        raise Ended("failed", f"measurement and prediction disagree after {_ATTEMPTS} designs: {flaw}: {mend}")

    def _sliding(self, pid: Pid) -> SlidingSearch:
        assert self.proof is not None
        converters = self.bench.converters
        white = math.sqrt(max(self.findings.noise**2 - converters.sensor_resolution**2 / 12, 0.0))
        converters = converters._replace(noise=white if converters.noise or not converters.sensor_resolution else 0.0)
        axis = replace(self.bench.axis, name="")
        return SlidingSearch(axis, converters, self._rate, self._plants[:3], self.proof, pid, self._crossover(pid))

    def _tested(self, name: str, keys: dict[str, Any]) -> Tested:
        assert self.proof is not None
        result = self._run(name, self.proof.duration, self.proof.with_controller(keys))
        return Tested(keys, self.proof.score(result, self.bench.name), result)

    def _plan_test(self, pid: Pid) -> None:
        compliance = float(Loop(self._plant, self._rate).compliance(pid.law(self._rate)).max())
        self.proof = proof_for(self.bench.axis, self._room, self._crossover(pid), compliance)
        self.findings.test_duration = self.proof.duration

    def _flaw_of(self, tested: Tested, pid: Pid) -> str:
        noise, error = tested.score.output_noise, tested.score.rms_error
        if noise > self._most_noise:
            return f"at rest the output has {self._output(noise)} rms, and may have {self._output(self._most_noise)}"
        expected = [each.rms_error for each in self._sliding(pid).scores(tested.keys, self._plants) or ()]
        if not expected:
            return "the test move trips on a plant near the model"
        found = f"a move and a load leave {self._length(error)} rms, and the model predicts {self._length(expected[0])}"
        if error > 2 * max(expected) + self.findings.noise:
            return found
        self._say(f"with {tested.keys['controller']['type'].upper()}, {found}")
        return ""

    def _compare(self, pid: Pid) -> None:
        assert self.findings.pid and self.proof
        noise, flaw = _QUIET * self._most_noise, ""
        for _ in range(2):
            if not (keys := self._sliding(pid).best(noise, self.findings.pid.score.rms_error)):
                flaw = flaw or "on the model, all that were tried trip or chatter by more than --noise"
                break
            try:
                self._experiment("chosm", self.proof.duration, self.proof.with_controller(keys))
            except WouldTrip as error:
                flaw = str(error)
            else:
                tested = self._tested("chosm", keys)
                if not (flaw := self._flaw_of(tested, pid)):
                    self.findings.chosm = tested
                    return
            self._say(f"with CHOSM, {flaw}: backing off")
            noise /= 2
        self._warn(f"there are no CHOSM gains, because {flaw}: use the PID, or search with `rtctl tune`")
