"""Completes a PID with its differentiator, and searches for one that meets a demand on the whole loop."""

import math
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from rtctl.contract import Plant
from rtctl.kernels.filters import lowpass, notch
from rtctl.kernels.filters.options import LinearOptions
from rtctl.linear.controllers import Law, linear_law, lowpass_derivative, pid_law
from rtctl.linear.coupling import UNCOUPLED, Coupling
from rtctl.linear.loop import Loop, Margins, half_turns
from rtctl.linear.shared_loop import LinearisedPlant
from rtctl.numerics.rounding import from_decibels, from_hertz, rounded

Filters = tuple[LinearOptions, ...]

DETUNED = 0.05  # a design must bear modes that are this far off
_PEAK = 2.0  # of the sensitivity, unless the phase margin that is asked for implies more
_RINGING_PEAK = 4.0  # no demand allows more: a gain that is a quarter off may then be unstable
# The paper's rule leaves out the lags, and so always falls a little short of what it is asked for.
_PHASE_TOLERANCE = 5.0  # degrees
_SMAX_TOLERANCE = 1.1
_CUTOFFS = tuple(step * 10.0**power for power in range(-1, 6) for step in (1, 2, 5))  # Hz
_GIVEN_UP = 1.5  # degrees of phase margin, for a quieter output
_MOST_NOTCHES = 4
_NOTCH_DEPTH = from_decibels(-30)
_NOTCH_WIDTHS = (0.3, 0.7, 1.5)
_RINGS = 3  # a pole's frequency over its decay rate, above which it may need a notch. Empirical
_QUICKNESS = (1 / 4, 1 / 10, 1 / 25)  # of the integral, as a share of the loop's speed
_SLOWNESS = (1 / 80, 1 / 300)  # for an integral that would pump a spring's resonance
_DAMPING_RATIOS = np.geomspace(0.05, 2.5, 18).tolist()  # that kd may add


class Pid(NamedTuple):
    kp: float
    ki: float
    kd: float
    cutoff: float  # Hz, of the differentiator `lowpass`
    filters: Filters = ()

    @property
    def gains(self) -> dict[str, float]:
        return {"kp": self.kp, "ki": self.ki, "kd": self.kd}

    def law(self, rate: float) -> Law:
        law = pid_law(self.gains, rate, lowpass_derivative(math.tau * self.cutoff, rate))
        return law.then(linear_law(self.filters, rate)) if self.filters else law


class Demand(NamedTuple):
    smax: float  # the most error for each unit of a sine that is added to the output
    phase_margin: float  # degrees

    @property
    def peak(self) -> float:
        """The most that the sensitivity may reach. The phase margin alone gives it 1/(2 sin(margin/2))."""
        return min(max(_PEAK, 0.7 / math.sin(math.radians(self.phase_margin) / 2)), _RINGING_PEAK)


class Verdict(NamedTuple):
    margins: Margins
    smax: float | None  # None if unstable
    noise_gain: float | None
    worst_peak: float  # the sensitivity's: with the modes off, at any operating point, and with coupling. May be inf

    def shortfalls(self, demand: Demand) -> list[str]:
        """Each completes "the whole loop ...". Empty if the demand is met, within the tolerances."""
        margins = self.margins
        if not margins.stable:
            return ["is unstable"]
        flaws = []
        if (margins.phase_margin or 180) < demand.phase_margin - _PHASE_TOLERANCE:
            flaws.append(f"has only {margins.phase_margin:.0f}° of phase margin")
        if (margins.sensitivity_peak or 0) > demand.peak:
            flaws.append(f"has a sensitivity peak of {margins.sensitivity_peak:.3g}")
        elif self.worst_peak > demand.peak:
            flaws.append(
                f"has too little margin for poles that are {DETUNED:.0%} off, another position, or coupling"
            )
        if (self.smax or 0) > _SMAX_TOLERANCE * demand.smax:
            flaws.append(
                f"leaves {(self.smax or 0) / demand.smax:.2g} times the error that was asked for"
            )
        return flaws


@dataclass(frozen=True)
class Shaper:
    """If the axis stands behind a shared plant, then that is what is judged, and `plant` only scales the candidates."""

    plant: Plant
    rate: float
    most_noise_gain: float  # the output's rms for each unit of the sensor's noise
    shared: tuple[LinearisedPlant, ...] = ()  # at each operating point
    coupling: Coupling = UNCOUPLED

    @cached_property
    def _loops(self) -> list[Loop]:
        """The model's comes first."""
        if self.shared:
            factors = (1, 1 - DETUNED, 1 + DETUNED)
            return [plant.detuned(factor).loop() for plant in self.shared for factor in factors]
        plants = [self.plant]
        for factor in (1 - DETUNED, 1 + DETUNED) if self.plant.modes else ():
            modes = [
                mode.model_copy(update={"frequency": factor * mode.frequency})
                for mode in self.plant.modes
            ]
            plants.append(self.plant.changed({"modes": modes}))
        return [Loop(plant, self.rate) for plant in plants]

    def judge(self, pid: Pid) -> Verdict:
        law = pid.law(self.rate)
        model = self._loops[0]
        margins = model.margins(law)
        if not margins.stable:
            return Verdict(margins, None, None, math.inf)
        peak = max(self._peak(loop, law) for loop in self._loops)
        return Verdict(margins, float(model.compliance(law).max()), model.noise_gain(law), peak)

    def _peak(self, loop: Loop, law: Law) -> float:
        response = loop.plant * law.response(loop.s)
        return (
            self.coupling.sensitivity_peak(loop.omega, response)
            if loop.is_stable(response, law)
            else math.inf
        )

    def _cutoffs(self) -> list[float]:
        return [cutoff for cutoff in _CUTOFFS if cutoff <= self.rate / 2]

    def completed(self, kp: float, ki: float, kd: float, demand: Demand) -> Pid:
        """With the lowest cutoff that costs hardly any phase margin, of those that meet most of the other needs."""
        verdicts = {
            pid: self.judge(pid) for pid in (Pid(kp, ki, kd, cutoff) for cutoff in self._cutoffs())
        }

        def needs(pid: Pid) -> tuple[bool, ...]:
            """The most pressing first. Below kp/kd, the cutoff would leave no derivative."""
            verdict, derives = verdicts[pid], math.tau * pid.cutoff * kd >= 3 * kp
            return (
                verdict.margins.stable,
                verdict.worst_peak <= demand.peak,
                self.quiet(verdict),
                derives,
            )

        met = max(map(needs, verdicts))
        phases = {
            pid: verdict.margins.phase_margin or 180.0
            for pid, verdict in verdicts.items()
            if needs(pid) == met
        }
        if not met[0]:  # the highest comes nearest to the ideal derivative
            return list(phases)[-1]
        return next(
            pid for pid, phase in phases.items() if phase >= max(phases.values()) - _GIVEN_UP
        )

    def quiet(self, verdict: Verdict) -> bool:
        return (verdict.noise_gain or 0) <= self.most_noise_gain

    def search(self, demand: Demand) -> Iterator[Pid]:
        """Those that meet the demand: for each set of filters, the quietest of those with the quickest integral."""
        for filters in self._filter_sets():
            for quickness in _QUICKNESS + (_SLOWNESS if self.plant.stiffness else ()):
                if found := self._quietest(demand, filters, quickness):
                    yield found
                    break

    def _quietest(self, demand: Demand, filters: Filters, quickness: float) -> Pid | None:
        candidates = np.array(list(self._candidates(demand, quickness)))
        shape = linear_law(filters, self.rate)
        for loop in self._loops:
            candidates = self._hopeful(candidates, shape, loop, demand)
        loudness = np.abs(self._responses(candidates, np.array([1j * math.pi * self.rate])))[:, 0]
        for kp, ki, kd, cutoff in candidates[np.argsort(loudness, kind="stable")].tolist():
            pid = Pid(kp, ki, kd, cutoff, filters)
            if self._meets(self.judge(pid), demand):
                return pid
        return None

    def _hopeful(self, candidates: Any, filters: Law, loop: Loop, demand: Demand) -> Any:
        """Some of the frequencies rule out most of the candidates, all at once."""
        some = np.r_[0 : len(loop.s) - 1 : 6, -1]
        s, plant = loop.s[some], loop.plant[some]
        whole = self._responses(candidates, s) * (plant * filters.response(s))
        size, distance = np.abs(whole), np.abs(1 + whole)
        holds = self.coupling.distance(s.imag, whole) >= 1 / demand.peak
        if loop is self._loops[0]:
            holds &= distance >= np.abs(plant) / demand.smax
            near = -whole.real > size * math.cos(math.radians(demand.phase_margin))
            holds[:, 1:] &= ~(np.diff(size > 1) & near[:, 1:] & near[:, :-1])
        kept = holds.all(axis=1)
        return candidates[kept][half_turns(whole[kept]) == loop.unstable_poles]

    def _responses(self, candidates: Any, s: Any) -> Any:
        """Returns C(s), with the shape (candidates, frequencies)."""
        kp, ki, kd, cutoff = candidates.T[..., None]
        derivative = lowpass_derivative(math.tau * cutoff, self.rate)
        return pid_law({"kp": kp, "ki": ki, "kd": kd}, self.rate, derivative).response(s)

    def _meets(self, verdict: Verdict, demand: Demand) -> bool:
        return (
            verdict.worst_peak <= demand.peak
            and (verdict.margins.phase_margin or 180) >= demand.phase_margin
            and (verdict.smax or 0) <= demand.smax
            and self.quiet(verdict)
        )

    def _candidates(self, demand: Demand, quickness: float) -> Iterator[tuple[float, ...]]:
        """The gains, each to three digits, and the cutoff."""
        plant, cutoffs = self.plant, self._cutoffs()
        inertia, drag = plant.mass / plant.newtons_per_volt, plant.damping / plant.newtons_per_volt
        shares = np.geomspace(0.4, 6.4, 21)
        for kp in [*([0.0] if plant.stiffness else []), *shares / demand.smax]:
            stiffness = kp + plant.spring
            speed = 2 * stiffness / (drag + math.sqrt(drag**2 + 4 * inertia * stiffness))
            ki = quickness * stiffness * speed
            yield rounded(kp), rounded(ki), 0.0, cutoffs[-1]
            for ratio, above in product(_DAMPING_RATIOS, (3, 10, 30)):
                kd = 2 * ratio * math.sqrt(inertia * stiffness)
                corner = above * max(math.sqrt(stiffness / inertia), kd / inertia) / math.tau
                cutoff = cutoffs[min(bisect(cutoffs, corner / 1.5), len(cutoffs) - 1)]
                yield tuple(map(rounded, (kp, ki, kd, cutoff)))

    def _resonances(self) -> list[float]:
        if not self.shared:
            return [mode.frequency for mode in self.plant.modes]
        return [
            abs(pole)
            for pole in self.shared[0].closed_at(()).poles
            if pole.imag > _RINGS * abs(pole.real)
        ]

    def _filter_sets(self) -> Iterator[Filters]:
        """The plainest first."""
        yield ()
        resonances = sorted(omega / math.tau for omega in self._resonances())
        resonances = [hertz for hertz in resonances if hertz < 0.45 * self.rate][:_MOST_NOTCHES]
        if not resonances:
            return
        for width in _NOTCH_WIDTHS:
            yield tuple(
                notch.Keys.model_construct(
                    frequency=from_hertz(hertz, 4), depth=_NOTCH_DEPTH, width=width
                )
                for hertz in resonances
            )
        for share in (0.5, 0.2):  # a low-pass may also turn a mode's phase so that it is damped
            yield (
                lowpass.Keys.model_construct(cutoff=from_hertz(share * resonances[0], 3), order=2),
            )
