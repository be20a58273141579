"""The order of the steps that lead from evidence to a plant."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtctl.analysis.measurement import Measured
from rtctl.identification.estimation import search
from rtctl.identification.estimation.candidate import Candidate, Evidence
from rtctl.identification.estimation.instrumented import Instrumented
from rtctl.identification.estimation.motion import Motion
from rtctl.identification.estimation.points import Points
from rtctl.identification.estimation.solver import Spread, cost, gain_in_cost, refined, spread

VAGUEST = 0.1  # the relative uncertainty of a value that still counts as determined
_REWEIGHTINGS = 2
_MISTAKEN = 0.2  # of the friction (empirical)
_TOPPLING = 0.02  # of the forces
_ALIKE = 9.0  # variances of the noise, by which two fits must differ for one to be the better


@dataclass(frozen=True)
class Estimate:
    evidence: Evidence
    best: Candidate
    tested: Candidate  # fitted without what the evidence keeps back
    deviations: Spread
    assumed: tuple[str, ...]
    exact: bool  # what it leaves is noise
    toppling: bool  # a negative spring would fit clearly better

    @property
    def undetermined(self) -> bool:
        return not any(
            self.best[name] > 3 * self.deviations[name] for name in ("mass", "damping", "stiffness")
        )

    @property
    def vague(self) -> bool:
        return not self.deviations["mass"] <= VAGUEST * self.best["mass"]


def estimate(
    evidence: Evidence, prior: Candidate | None, start: Candidate | None = None
) -> Estimate | None:
    """None if no plant follows the evidence.

    `prior` is a guess, and gives the lag where the evidence does not. With a `start`, no other is searched for.
    """
    sample = evidence.searched_part() if isinstance(evidence, Motion) else evidence
    found = _continued(sample, start) if start else _searched(sample, prior)
    if not found:
        return None
    one_way = evidence.way(evidence.adopted(found)) if isinstance(evidence, Motion) else 0
    found = _with_one_offset(sample, found, one_way) if one_way else found
    found = _with_lags_in_order(sample, found, prior)
    if isinstance(evidence, Motion) and sample is not evidence:
        sample = evidence.confirming_part()
        found = search.with_modes(sample, search.fit_widely(sample, sample.adopted(found)))
    found = search.pruned(sample, search.lean(sample, found, last=True))
    if one_way and isinstance(sample, Motion):
        found = _spring_or_drift(sample, found)
    whole = evidence.whole()
    if (
        isinstance(evidence, Motion) and sample is not evidence
    ):  # it is close by now, and each step is dear
        tested = refined(evidence, evidence.adopted(found), 2)
        best = refined(whole, tested, 1)
    else:
        tested = search.fit(evidence, found, tolerance=1e-5)
        best = refined(whole, tested, tolerance=1e-5)
    assumed = tuple(
        name
        for name in ("coulomb", "hold")
        if (one_way or not evidence.timed) and name not in best.free
    )
    return _with_deviations(evidence, best, tested, assumed, prior)


def estimate_with_instruments(
    motion: Motion, starts: list[Candidate], prior: Candidate | None
) -> Estimate | None:
    """From the best of `starts`, by the motion that the excitation explains. None if it explains too little."""
    motion = motion.confirming_part()
    found = []
    for start in starts:
        if evidence := Instrumented.around(motion, start):
            found.append(refined(evidence, evidence.adopted(start), 10, 1e-3))
    if not found or not (evidence := Instrumented.around(motion, found[0])):
        return None
    best = min(map(evidence.adopted, found), key=partial(cost, evidence))
    # The weights come from what the candidate leaves, so they improve with it.
    for _ in range(_REWEIGHTINGS):
        if not (evidence := Instrumented.around(motion, best)):
            return None
        best = _joined_or_held(evidence, refined(evidence, evidence.adopted(best)))
        best = search.with_modes(evidence, best)
    best = _with_lags_in_order(evidence, best, prior)
    best = search.pruned(evidence, search.lean(evidence, best, last=True))
    # A load can hide much damping, which is then better given as uncertain than as absent.
    tested = refined(evidence, best.freed(damping=best["damping"]), tolerance=1e-5)
    best = refined(evidence.whole(), tested, tolerance=1e-5)
    result = _with_deviations(
        evidence, best, tested, () if evidence.reverses else ("coulomb",), prior
    )
    if (
        result.deviations["coulomb"] > best["coulomb"] > 0
    ):  # it only stops at times, which any large friction explains
        best = refined(evidence.whole(), best.fixed(coulomb=0.0), tolerance=1e-5)
        result = _with_deviations(evidence, best, tested.fixed(coulomb=0.0), ("coulomb",), prior)
    if motion.measures is Measured.ACCELERATION:
        # It does not show a standstill, and under a load neither does the model. Friction then passes for damping.
        mistaken = _MISTAKEN * best["coulomb"]
        speeds = motion.recording.followed
        result.deviations.widen(
            coulomb=-mistaken, damping=mistaken * np.mean(np.abs(speeds)) / np.mean(speeds**2)
        )
    return result


def _with_deviations(
    evidence: Evidence,
    best: Candidate,
    tested: Candidate,
    assumed: tuple[str, ...],
    prior: Candidate | None,
) -> Estimate:
    whole = evidence.whole()
    # A term that was not needed may still be there, and have gone into the others.
    unneeded = [name for name in evidence.sizes() if name not in best.free and name not in assumed]
    deviations = spread(
        whole,
        _with_some_lag(best, evidence.shortest).freed(**dict.fromkeys(unneeded, 0.0)),
        thorough=True,
    )
    if best["lag"] < 3 * deviations["lag"] and (
        known := _with_the_priors_lag(whole, best, deviations, prior)
    ):
        best, assumed = known, ("mu", *assumed)
    negative = -(best["stiffness"] + deviations.step["stiffness"])
    toppling = negative > max(
        search.SURE * deviations["stiffness"], _TOPPLING * evidence.sizes()["stiffness"]
    )
    return Estimate(
        evidence, best, tested, deviations, assumed, whole.excess(best) < search.EXACT, toppling
    )


def _continued(evidence: Evidence, start: Candidate) -> Candidate:
    candidate = search.with_modes(
        evidence, _joined_or_held(evidence, search.fit_widely(evidence, start))
    )
    return _joined_or_held(evidence, candidate) if candidate["compliance"] else candidate


def _searched(evidence: Evidence, prior: Candidate | None) -> Candidate | None:
    """A weak pull suits a record that the model can follow closely. Others may need a strong one from the start."""
    found: list[Candidate] = []
    routes: list[tuple[Evidence, Evidence]] = (
        [(evidence.slow(), evidence.gentle())] if isinstance(evidence, Motion) else []
    )
    for first, route in [*routes, (evidence, evidence)]:
        if rigid := search.rigid(first, prior):
            own = search.with_modes(route, route.settled(rigid))
            own = search.with_modes(
                route, _joined_or_held(route, search.fit(route, own, tolerance=1e-3))
            )
            if own["compliance"]:
                own = _joined_or_held(route, own)
            found.append(search.fit(evidence, own, tolerance=1e-3))
            if evidence.excess(found[-1]) < search.EXACT:
                break
    if isinstance(evidence, Points) and not any(
        evidence.excess(own) < search.EXACT for own in found
    ):
        found += filter(None, [_grown(evidence, prior)])
    return min(found, key=lambda own: cost(evidence, own), default=None)


def _grown(evidence: Points, prior: Candidate | None) -> Candidate | None:
    """Each part of the band starts from the best of the part before, with and without skews, or afresh."""
    found = None
    for part in evidence.growing():
        starts = [search.rigid(part, prior)]
        if found:
            starts += [
                found,
                found.changed(compliance=0.0, **{f"skew{number}": 0.0 for number in found.modes}),
            ]
        tried = [search.with_modes(part, own) for own in starts if own]
        tried += [search.with_modes(part, search.fit(part, own)) for own in starts[1:] if own]
        found = min(tried, key=partial(cost, part), default=None)
    return found


def _with_the_priors_lag(
    evidence: Evidence, candidate: Candidate, deviations: Spread, prior: Candidate | None
) -> Candidate | None:
    """Or with none, where that is longer than lag and delay together. None if the evidence speaks against it."""
    late = candidate["lag"] + candidate["delay"]
    lag = prior["lag"] if prior and prior["lag"] < late + 2 * deviations.of(lag=1, delay=1) else 0.0
    known = refined(evidence, candidate.fixed(lag=lag).changed(delay=max(0.0, late - lag)), 5)
    return known if abs(known["mass"] - candidate["mass"]) < 2 * deviations["mass"] else None


def _better(
    evidence: Evidence, rival: Candidate, usual: Candidate, margin: float = 0.0
) -> Candidate:
    needed = max(margin, _ALIKE / int(evidence.fitted.sum()))
    return rival if gain_in_cost(evidence, rival, usual) > needed else usual


def _with_one_offset(evidence: Evidence, candidate: Candidate, way: int) -> Candidate:
    """Where the motion never reverses, friction and hold are one force. It is friction only if the axis sticks."""
    offset = candidate["hold"] + way * candidate["coulomb"]
    sliding = search.fit(evidence, candidate.fixed(coulomb=0.0).changed(hold=offset))
    sticking = search.fit(
        evidence, candidate.fixed(hold=0.0).changed(coulomb=max(0.0, way * offset))
    )
    return _better(evidence, sticking, sliding, 0.1)


def _spring_or_drift(motion: Motion, candidate: Candidate) -> Candidate:
    """At a steady speed, a load that rises with the time is the same as a spring. The spring must then gain clearly."""
    if not candidate["stiffness"]:
        return candidate
    speed, start = np.polyfit(motion.times, motion.positions, 1)
    stiffness = candidate["stiffness"]
    drifting = candidate.fixed(stiffness=0.0).freed(
        drift=stiffness * speed, hold=candidate["hold"] + stiffness * start
    )
    drifting = search.fit(motion, drifting)
    return candidate if search.is_better(motion, candidate, drifting) else drifting


def _joined_or_held(evidence: Evidence, candidate: Candidate) -> Candidate:
    """A held input comes half a sample later than one that is joined by lines. Another program's may be either."""
    if evidence.held is not None:
        return candidate
    delay = max(0.0, candidate["delay"] + evidence.shortest * (0.5 if candidate.held else -0.5))
    other = refined(evidence, replace(candidate.changed(delay=delay), held=not candidate.held))
    held, joined = (candidate, other) if candidate.held else (other, candidate)
    if joined["compliance"]:  # the steps of a held input can pass for one
        bare = refined(evidence, held.fixed(compliance=0.0))
        if not search.is_better(
            evidence, min(held, joined, key=lambda own: cost(evidence, own)), bare
        ):
            return bare
    return _better(evidence, held, joined, 0.02)


def _with_lags_in_order(
    evidence: Evidence, candidate: Candidate, prior: Candidate | None
) -> Candidate:
    """Without friction, a spring or a mode, nothing tells the coil's lag from mass over damping."""
    candidate = refined(evidence, replace(candidate, quick_coil=False))
    if candidate["lag"] < 0.1 * (
        late := candidate["lag"] + candidate["delay"]
    ):  # at 0 it has no slope of its own
        halved = refined(evidence, candidate.changed(lag=late / 2, delay=late / 2))
        candidate = min(candidate, halved, key=lambda own: cost(evidence, own))
    mass, damping, lag = candidate["mass"], candidate["damping"], candidate["lag"]
    if not lag * damping > 0.02 * mass:
        return candidate
    gains = {
        f"gain{number}": candidate[f"gain{number}"] * lag * damping / mass
        for number in candidate.modes
    }
    other = refined(
        evidence, candidate.changed(mass=lag * damping, lag=mass / damping, **gains), 10
    )
    coil_is_slower = prior is not None and prior["lag"] * prior["damping"] > prior["mass"]
    usual, rival = sorted((candidate, other), key=lambda own: own["lag"], reverse=coil_is_slower)
    return _better(evidence, rival, usual, 0.3)


def _with_some_lag(candidate: Candidate, step: float) -> Candidate:
    """A lag of 0 is exactly a delay, and would hide how uncertain it leaves the mass."""
    late = candidate["lag"] + candidate["delay"]
    lag = max(candidate["lag"], 0.1 * late, 0.05 * step)
    return candidate.changed(lag=lag, delay=max(0.0, late - lag))
