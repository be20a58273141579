"""What `rtctl design pid` finds: the paper's gains if they work on the whole loop, else others, else none."""

import math
from collections.abc import Iterator
from functools import cache

from rtctl.analysis.paper_rules import other_smax, paper_pid
from rtctl.design.chosm import DesignSite, modelled_axis, step_flaw
from rtctl.design.experiment_loop import sensor_noise
from rtctl.design.results import PidCandidate, PidDesign, PidRule, Refusal
from rtctl.design.trials import pid_control_law
from rtctl.errors import InputError
from rtctl.linear.loop_shaping import LoopShaper, Specification
from rtctl.linear.pid import Pid
from rtctl.model.rig import Rig
from rtctl.views.formatting import quantity

RULES = ("auto", "paper", "loop")

_NOISE = 0.05  # the most rms that the sensor's noise may give the output, as a share of its range
_SLOW = 3.0  # s, for a step to settle
_LESS_MARGIN = (60.0, 50.0, 42.0, 35.0)  # degrees, tried for advice
_CREEPING = 0.25  # s: the spring over ki, beyond which an error that the integral must undo is slow


class PidDesigner:
    def __init__(self, rig: Rig, axis: str | None, rate: float) -> None:
        self._site = site = DesignSite(rig, modelled_axis(rig, axis), rate)
        self.plant = site.axis.plant
        self._noise = sensor_noise(site.trial.converters)
        most_noise_gain = (
            _NOISE * site.trial.output_range / self._noise if self._noise else math.inf
        )
        shared = tuple(point.linearised for point in site.points)
        self._shaper = LoopShaper(self.plant, rate, most_noise_gain, shared, site.coupling)
        self._by_the_paper = cache(self._paper_design)

    def design(self, demand: Specification, rule: str) -> PidDesign:
        """`rule` is one of `RULES`."""
        if rule == "paper" and not self.plant.damping:
            remedy = "give the axis's real damping, or use --rule loop"
            raise InputError(
                f"plant.damping: is 0, and the paper's rule cancels the pole that it gives: {remedy}"
            )
        axis = self._site.designed_axis()
        if obstacle := self._site.obstacle():
            return PidDesign(axis, demand, Refusal(obstacle))
        paper = self._by_the_paper(demand)
        chosen = self._working(demand, rule)
        if chosen is None:
            return PidDesign(axis, demand, self._refusal(demand, rule), paper)
        integral_time = paper_pid(self.plant, *demand)["ti"] if paper else None
        return PidDesign(axis, demand, chosen, paper, integral_time, self._warnings(chosen))

    def _working(self, demand: Specification, rule: str) -> PidCandidate | None:
        paper = None if rule == "loop" else self._by_the_paper(demand)
        if paper and paper.flaw:
            paper = None
        if rule == "paper" or (paper and not self._creeps(paper.pid)):
            return paper
        searched = (self._tried("loop", pid, demand) for pid in self._shaper.search(demand))
        return next((design for design in searched if not design.flaw), paper)

    def _paper_design(self, demand: Specification) -> PidCandidate | None:
        if not self.plant.damping:
            return None
        gains = paper_pid(self.plant, *demand)
        return self._tried(
            "paper",
            self._shaper.choose_cutoff(gains["kp"], gains["ki"], gains["kd"], demand),
            demand,
        )

    def _tried(self, rule: PidRule, pid: Pid, demand: Specification) -> PidCandidate:
        verdict = self._shaper.analyse(pid)
        flaws = verdict.shortfalls(demand)
        if not self._shaper.is_quiet(verdict):
            noise = (verdict.noise_gain or 0) * self._noise
            flaws.append(f"has {noise:.2g} {self.plant.units.output} rms of noise in its output")
        if flaws:
            return PidCandidate(rule, pid, verdict, None, f"the whole loop {' and '.join(flaws)}")
        # Long enough for the integral's tail, and for it to break loose from friction.
        slowest = max(
            (pid.kp + self.plant.spring) / pid.ki, 2 / (verdict.margins.crossover or math.inf)
        )
        step = self._site.trial.run(
            pid_control_law(pid, self._site.trial.rate), min(max(3.0, 20 * slowest), 60.0)
        )
        return PidCandidate(
            rule, pid, verdict, step, "" if step.settles else step_flaw(step, self.plant)
        )

    def _creeps(self, pid: Pid) -> bool:
        """The paper's rule knows no spring, and its integral is slow against one that is stiffer than its gains."""
        return self.plant.spring > max(pid.kp, _CREEPING * pid.ki)

    def _refusal(self, demand: Specification, rule: str) -> Refusal:
        findings = []
        paper = self._by_the_paper(demand)
        if paper and rule != "loop":
            findings.append(f"with the paper's rule, {paper.flaw}")
        if rule != "paper":
            findings.append("the search found no PID that meets this and settles")
        finding = "; ".join(findings)
        for other, other_rule in self._alternatives(demand, rule):
            if self._working(other, other_rule):
                flags = self._flags(other) + (f" --rule {other_rule}" if other_rule != rule else "")
                return Refusal(f"{finding}: use {flags}", flags)
        remedy = "no other --smax or --phase-margin that was tried works: raise --rate, or search with `rtctl tune`"
        return Refusal(f"{finding}; and {remedy}")

    def _alternatives(
        self, demand: Specification, rule: str
    ) -> Iterator[tuple[Specification, str]]:
        """The smallest change first."""
        if rule != "auto":
            yield demand, "auto"
        margins = [margin for margin in _LESS_MARGIN if margin < demand.phase_margin]
        for margin in margins:
            yield Specification(demand.smax, margin), "auto"
        for margin in (demand.phase_margin, *margins[-1:]):
            for smax in other_smax(demand.smax):
                yield Specification(smax, margin), "auto"

    def _flags(self, demand: Specification) -> str:
        units = self.plant.units
        return f'--smax "{quantity(demand.smax, units.position)}/{units.output}" --phase-margin {demand.phase_margin:g}'

    def _warnings(self, design: PidCandidate) -> list[str]:
        warnings = []
        if design.step and (design.step.settling_time or 0) > _SLOW:
            remedy = "lower --smax or --phase-margin, if that is too slow"
            warnings.append(
                f"on the model, a step takes {design.step.settling_time:.2g} s to settle: {remedy}"
            )
        if design.pid.filters:
            bare = self._shaper.analyse(design.pid._replace(filters=()))
            fate = "falls short" if bare.margins.stable else "is unstable"
            warnings.append(f"without its filters this loop {fate}: paste them too")
        return warnings
